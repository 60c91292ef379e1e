// The thread's clock, read with no exit from the fields of clock_page.rs.

// Returns nanoseconds since the run began in RAX. Keeps RDI, RSI and the callee-saved registers.
.Lclock_monotonic:
    mov r8, qword ptr gs:[{generation}]
    mov rcx, qword ptr gs:[{entry_tsc}]
    and rcx, qword ptr gs:[{entry_mask}]
    cmp rcx, qword ptr gs:[{anchor_tsc}]
    cmovb rcx, qword ptr gs:[{anchor_tsc}]
    lfence
    rdtsc
    shl rdx, 32
    or rax, rdx
    cmp rax, rcx
    jae 2f
    // The thread is back from a fault sooner than the VMM expected, so its time runs from now.
    mov qword ptr gs:[{anchor_tsc}], rax
    mov rcx, rax
2:
    // R9 is the counter, RCX where this stretch began, and RAX the gap since the last reading.
    mov r9, rax
    mov rdx, qword ptr gs:[{last_tsc}]
    cmp rdx, rcx
    cmovb rdx, rcx
    sub rax, rdx
    jbe 4f
    cmp rax, qword ptr gs:[{very_long_gap}]
    jbe 3f
    // Any call that reaches it lets the VMM see how much of the gap this thread really ran for.
    mov eax, {sys_getppid}
    syscall
    jmp .Lclock_monotonic
3:
    sub rax, qword ptr gs:[{long_gap}]
    jbe 4f
    cmp r8, qword ptr gs:[{generation}]
    jne .Lclock_monotonic
    add qword ptr gs:[{long_total}], rax
    mul qword ptr gs:[{withheld_share}]
    shrd rax, rdx, 32
    add qword ptr gs:[{withheld_total}], rax
4:
    mov qword ptr gs:[{last_tsc}], r9
    add rcx, qword ptr gs:[{withheld_total}]
    xor eax, eax
    sub r9, rcx
    cmovae rax, r9
    mul qword ptr gs:[{scale}]
    shrd rax, rdx, 32
    add rax, qword ptr gs:[{anchor_ns}]
    cmp r8, qword ptr gs:[{generation}]
    jne .Lclock_monotonic
    cmp rax, qword ptr gs:[{last_ns}]
    cmovb rax, qword ptr gs:[{last_ns}]
    mov qword ptr gs:[{last_ns}], rax
    ret

// The same, since 1970.
.Lclock_realtime:
    call .Lclock_monotonic
    add rax, qword ptr gs:[{realtime_offset_ns}]
    ret

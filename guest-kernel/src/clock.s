// The thread's clock, read with no exit from the fields that the VMM keeps in its page.

.set .Lclock_entry_tsc, 8
.set .Lclock_generation, 16
.set .Lclock_anchor_tsc, 24
.set .Lclock_anchor_ns, 32
.set .Lclock_scale, 40
.set .Lclock_last_ns, 48
.set .Lclock_entry_mask, 56
.set .Lclock_realtime_offset_ns, 64
.set .Lclock_last_tsc, 96
.set .Lclock_long_gap, 104
.set .Lclock_very_long_gap, 112
.set .Lclock_withheld_share, 120
.set .Lclock_long_total, 128
.set .Lclock_withheld_total, 136
.set .Lclock_getpid, 39

// Returns nanoseconds since the run began in RAX. Keeps RDI, RSI and the callee-saved registers.
.Lclock_monotonic:
    mov r8, qword ptr gs:[.Lclock_generation]
    mov rcx, qword ptr gs:[.Lclock_entry_tsc]
    and rcx, qword ptr gs:[.Lclock_entry_mask]
    cmp rcx, qword ptr gs:[.Lclock_anchor_tsc]
    cmovb rcx, qword ptr gs:[.Lclock_anchor_tsc]
    lfence
    rdtsc
    shl rdx, 32
    or rax, rdx
    cmp rax, rcx
    jae 2f
    // The thread is back from a fault sooner than the VMM expected, so its time runs from now.
    mov qword ptr gs:[.Lclock_anchor_tsc], rax
    mov rcx, rax
2:
    // R9 is the counter, RCX where this stretch began, and RAX the gap since the last reading.
    mov r9, rax
    mov rdx, qword ptr gs:[.Lclock_last_tsc]
    cmp rdx, rcx
    cmovb rdx, rcx
    sub rax, rdx
    jbe 4f
    cmp rax, qword ptr gs:[.Lclock_very_long_gap]
    jbe 3f
    // Any exit lets the VMM see how much of the gap this thread really ran for.
    mov eax, .Lclock_getpid
    syscall
    jmp .Lclock_monotonic
3:
    sub rax, qword ptr gs:[.Lclock_long_gap]
    jbe 4f
    cmp r8, qword ptr gs:[.Lclock_generation]
    jne .Lclock_monotonic
    add qword ptr gs:[.Lclock_long_total], rax
    mul qword ptr gs:[.Lclock_withheld_share]
    shrd rax, rdx, 32
    add qword ptr gs:[.Lclock_withheld_total], rax
4:
    mov qword ptr gs:[.Lclock_last_tsc], r9
    add rcx, qword ptr gs:[.Lclock_withheld_total]
    xor eax, eax
    sub r9, rcx
    cmovae rax, r9
    mul qword ptr gs:[.Lclock_scale]
    shrd rax, rdx, 32
    add rax, qword ptr gs:[.Lclock_anchor_ns]
    cmp r8, qword ptr gs:[.Lclock_generation]
    jne .Lclock_monotonic
    cmp rax, qword ptr gs:[.Lclock_last_ns]
    cmovb rax, qword ptr gs:[.Lclock_last_ns]
    mov qword ptr gs:[.Lclock_last_ns], rax
    ret

// The same, since 1970.
.Lclock_realtime:
    call .Lclock_monotonic
    add rax, qword ptr gs:[.Lclock_realtime_offset_ns]
    ret

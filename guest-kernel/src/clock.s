// The thread's clock, read with no exit from the fields that the VMM keeps in its page.

.set .Lclock_entry_tsc, 8
.set .Lclock_generation, 16
.set .Lclock_anchor_tsc, 24
.set .Lclock_anchor_ns, 32
.set .Lclock_scale, 40
.set .Lclock_last_ns, 48
.set .Lclock_entry_mask, 56
.set .Lclock_realtime_offset_ns, 64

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
    sub rax, rcx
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

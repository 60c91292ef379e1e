// The functions that the vDSO exports, each at the offset that vdso.rs gives its symbol.

.org tiervm_vdso + {clock_gettime}
    cmp edi, 31
    ja 3f
    mov eax, {monotonic_clocks}
    bt eax, edi
    jnc 1f
    call .Lclock_monotonic
    jmp 2f
1:  mov eax, {realtime_clocks}
    bt eax, edi
    jnc 3f
    call .Lclock_realtime
2:  call .Lvdso_split
    mov qword ptr [rsi], rax
    mov qword ptr [rsi + 8], rdx
    xor eax, eax
    ret
3:  mov eax, {sys_clock_gettime}
    syscall
    ret

.org tiervm_vdso + {gettimeofday}
    test rdi, rdi
    jz 1f
    call .Lclock_realtime
    call .Lvdso_split
    mov qword ptr [rdi], rax
    imul rdx, rdx, 274877907 // with the shift, divides by 1,000
    shr rdx, 38
    mov qword ptr [rdi + 8], rdx
1:  xor eax, eax
    test rsi, rsi
    jz 2f
    mov qword ptr [rsi], rax
2:  ret

.org tiervm_vdso + {time}
    call .Lclock_realtime
    call .Lvdso_split
    test rdi, rdi
    jz 1f
    mov qword ptr [rdi], rax
1:  ret

.org tiervm_vdso + {getcpu}
    test rdi, rdi
    jz 1f
    mov eax, dword ptr gs:[{cpu}]
    mov dword ptr [rdi], eax
1:  xor eax, eax
    test rsi, rsi
    jz 2f
    mov dword ptr [rsi], eax
2:  ret

// What rewritten code calls in place of the two instructions. Each changes only the registers that
// its instruction does, and keeps its state on the stack, so a signal's handler may call it too.
.org tiervm_vdso + {rdtscp}
    mov ecx, dword ptr gs:[{cpu}]
    jmp .Lvdso_rdtsc

.org tiervm_vdso + {rdtsc}
.Lvdso_rdtsc:
    pushfq
    push rcx
    push r8
    push r9
    push r10
    push r11
    call .Lclock_monotonic
    mul qword ptr gs:[{tick_rate}]
    shr rax, 32
    mov edx, edx
    pop r11
    pop r10
    pop r9
    pop r8
    pop rcx
    popfq
    ret

.org tiervm_vdso + {pause}
    mov rax, rcx
    mov rcx, qword ptr gs:[{pauses_left}]
    jrcxz 1f
    lea rcx, [rcx - 1]
    mov qword ptr gs:[{pauses_left}], rcx
    mov rcx, rax
    ret
1:  pushfq
    push rax
    push rdx
    push r11
    mov qword ptr gs:[{pauses_left}], {pauses_a_look}
    rdtsc
    mov edx, dword ptr gs:[{paused_at}]
    mov dword ptr gs:[{paused_at}], eax
    sub eax, edx
    cmp eax, dword ptr gs:[{spin_ticks}]
    ja 2f
    mov eax, {spin_call}
    syscall
2:  pop r11
    pop rdx
    pop rcx
    popfq
    ret

// Splits the nanoseconds in RAX into seconds in RAX and the rest in RDX.
.Lvdso_split:
    mov ecx, 1000000000
    xor edx, edx
    div rcx
    ret

// Every way into the kernel leaves through a port. The VMM does the rest, the return to ring 3 included.
//
// A system call has two shorter ways: its answer may be in the thread's page, and a helper on another
// core may be listening for it. So may one for a stop of translated code. These stubs run with the program's flags in place,
// so they branch only on RCX and on addresses in the page.

.pushsection .rodata.tiervm_stubs, "a"
.globl tiervm_stubs
.hidden tiervm_stubs
tiervm_stubs:

// After `syscall` hardware runs these in ring 0. A paravirtual KVM stays in ring 3.
.org tiervm_stubs + {system_call}
    mov qword ptr gs:[{saved_rax}], rax
    mov qword ptr gs:[{saved_rdx}], rdx
    mov qword ptr gs:[{saved_rip}], rcx
    jmp qword ptr gs:[{way_in}]

.org tiervm_stubs + {known_or_posted}
    lea ecx, [rax - {sys_getpid}]
    jrcxz 2f
    lea ecx, [rax - {sys_gettid}]
    jrcxz 3f
    jmp .Ltiervm_post
2:  mov rax, qword ptr gs:[{process_id}]
    jmp 4f
3:  mov rax, qword ptr gs:[{thread_id}]
4:  mov qword ptr gs:[{saved_rax}], rax
    mov rax, qword ptr gs:[{known_calls}]
    lea rax, [rax + 1]
    mov qword ptr gs:[{known_calls}], rax
    mov qword ptr gs:[{clock_expired}], rax
    jmp .Ltiervm_answered

.Ltiervm_post:
    mov qword ptr gs:[{arguments}], rdi
    mov qword ptr gs:[{arguments} + 8], rsi
    mov qword ptr gs:[{arguments} + 16], r10
    mov qword ptr gs:[{arguments} + 24], r8
    mov qword ptr gs:[{arguments} + 32], r9
    lea rax, [rip + 5f]
    mov qword ptr gs:[{answer}], rax
    mov ecx, {posted}
    xchg qword ptr gs:[{door}], rcx
    jrcxz 5f
    jmp .Ltiervm_leave
5:  pause
    jmp qword ptr gs:[{answer}]

.org tiervm_stubs + {leave}
.Ltiervm_leave:
    out {system_call_port}, al
    ud2

.org tiervm_stubs + {answered}
.Ltiervm_answered:
    mov rax, qword ptr gs:[{saved_rax}]
    mov rcx, qword ptr gs:[{saved_rip}]
    jmp qword ptr gs:[{way_back}]

.org tiervm_stubs + {back_from_ring_3}
    jmp rcx

.org tiervm_stubs + {back_from_ring_0}
    sysretq

.set .Ltiervm_vector, 0
.rept 32
.org tiervm_stubs + {vectors} + {vector_bytes} * .Ltiervm_vector
.if (({vectors_with_error_code} >> .Ltiervm_vector) & 1) == 0
    push 0
.endif
    .byte 0x6a, .Ltiervm_vector // push
    out {exception_port}, al
    ud2
.set .Ltiervm_vector, .Ltiervm_vector + 1
.endr

.org tiervm_stubs + {to_translator}
    mov qword ptr gs:[{saved_rax}], rax
    mov qword ptr gs:[{saved_rdx}], rcx
    mov qword ptr gs:[{arguments}], r10
    mov qword ptr gs:[{arguments} + 8], r11
    lea rax, [rip + 5f]
    mov qword ptr gs:[{answer}], rax
    mov ecx, {stopped}
    xchg qword ptr gs:[{door}], rcx
    mov rax, qword ptr gs:[{saved_rax}]
    jrcxz 5f
    jmp .Ltiervm_stop_leaves
5:  pause
    jmp qword ptr gs:[{answer}]

.org tiervm_stubs + {stop_leaves}
.Ltiervm_stop_leaves:
    mov rcx, qword ptr gs:[{saved_rdx}]
    out {translator_port}, al
    ud2

.org tiervm_stubs + {stop_answered}
    mov rcx, qword ptr gs:[{saved_rdx}]
    mov r10, qword ptr gs:[{arguments}]
    mov r11, qword ptr gs:[{arguments} + 8]
    jmp qword ptr gs:[{saved_rip}]

.org tiervm_stubs + {bytes}
.popsection

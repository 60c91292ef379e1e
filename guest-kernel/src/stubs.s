// Every way into the kernel saves RAX and RDX, notes the time and leaves through a port.
// The VMM does the rest, the return to ring 3 included, and continues at the resume stub.
//
// A system call has two shorter ways: its answer may be in the thread's page, and a helper on another
// core may be listening for it. All but the exception's stub run with the program's flags in place,
// so they branch only on RCX and on addresses in the page.

.macro tiervm_stamp field
    rdtsc
    bswap edx
    bswap rdx
    lea rax, [rax + rdx]
    mov qword ptr gs:[\field], rax
.endm

.pushsection .rodata.tiervm_stubs, "a"
.globl tiervm_stubs
.hidden tiervm_stubs
tiervm_stubs:

.macro tiervm_save
    mov qword ptr gs:[{saved_rax}], rax
    mov qword ptr gs:[{saved_rdx}], rdx
    mov qword ptr gs:[{saved_rip}], rcx
.endm

// After `syscall` hardware runs these in ring 0. A paravirtual KVM stays in ring 3.
.org tiervm_stubs + {system_call}
    mov dword ptr gs:[{has_trapped}], 1
    jmp qword ptr gs:[{way_in}]

.org tiervm_stubs + {rewritten_call}
    mov dword ptr gs:[{has_trapped}], 0
    jmp qword ptr gs:[{rewritten_way_in}]

.org tiervm_stubs + {known_or_posted}
    tiervm_save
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
    lea rcx, [rip + .Ltiervm_restore]
    jmp qword ptr gs:[{way_back}]

.org tiervm_stubs + {always_posted}
    tiervm_save
.Ltiervm_post:
    tiervm_stamp {exit_tsc}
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

.org tiervm_stubs + {always_leaving}
    tiervm_save
    tiervm_stamp {exit_tsc}
    jmp .Ltiervm_leave

.org tiervm_stubs + {leave}
.Ltiervm_leave:
    out {system_call_port}, al
    ud2

// Times the way from `syscall` to its stub, which a paravirtual KVM makes long, and then resumes.
.org tiervm_stubs + {time_trap}
    lea rcx, [rip + 6f]
    xchg qword ptr gs:[{way_in}], rcx
    mov qword ptr gs:[{saved_way_in}], rcx
    rdtsc
    mov dword ptr gs:[{trap_began}], eax
    syscall
6:  rdtsc
    mov dword ptr gs:[{trap_ended}], eax
    mov rcx, qword ptr gs:[{saved_way_in}]
    mov qword ptr gs:[{way_in}], rcx
    jmp .Ltiervm_answered

.org tiervm_stubs + {answered}
.Ltiervm_answered:
    lea rcx, [rip + .Ltiervm_resume]
    jmp qword ptr gs:[{way_back}]

.org tiervm_stubs + {back_from_ring_3}
    jmp rcx
.org tiervm_stubs + {back_from_ring_0}
    sysretq

// Times one load for the sampler, and goes on into the resume stub. Both run in ring 3.
.org tiervm_stubs + {probe}
    mov rax, qword ptr gs:[{probe_warm_up}]
    mov al, byte ptr [rax]
    mov rax, qword ptr gs:[{probe_target}]
    lfence
    rdtsc
    lfence
    mov dword ptr gs:[{probe_began}], eax
    mov rax, qword ptr gs:[{probe_target}]
    mov al, byte ptr [rax]
    lfence
    rdtsc
    mov dword ptr gs:[{probe_ended}], eax
    jmp .Ltiervm_resume

.org tiervm_stubs + {resume}
.Ltiervm_resume:
    tiervm_stamp {entry_tsc}
.Ltiervm_restore:
    mov rax, qword ptr gs:[{saved_rax}]
    mov rdx, qword ptr gs:[{saved_rdx}]
    jmp qword ptr gs:[{saved_rip}]

// Finds the thread's page by its stack: the fault may come from a program that broke GS.
.org tiervm_stubs + {exception}
.Ltiervm_exception:
    mov qword ptr [rsp + {saved_rax} - {frame}], rax
    mov qword ptr [rsp + {saved_rdx} - {frame}], rdx
    rdtsc
    mov dword ptr [rsp + {exit_tsc} - {frame}], eax
    mov dword ptr [rsp + {exit_tsc} + 4 - {frame}], edx
    out {exception_port}, al
    ud2

.set .Ltiervm_vector, 0
.rept 32
.org tiervm_stubs + {vectors} + {vector_bytes} * .Ltiervm_vector
    .if (({vectors_with_error_code} >> .Ltiervm_vector) & 1) == 0
    push 0
    .endif
    .byte 0x6a, .Ltiervm_vector // push
    jmp .Ltiervm_exception
    .set .Ltiervm_vector, .Ltiervm_vector + 1
.endr

.org tiervm_stubs + {to_translator}
    tiervm_save
    tiervm_stamp {exit_tsc}
    out {translator_port}, al
    ud2

.org tiervm_stubs + {bytes}
.popsection

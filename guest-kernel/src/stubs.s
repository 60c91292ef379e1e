// Every way into the kernel saves RAX and RDX, notes the time and leaves through a port.
// The VMM does the rest, the return to ring 3 included, and continues at the resume stub.

.pushsection .rodata.tiervm_stubs, "a"
.globl tiervm_stubs
.hidden tiervm_stubs
tiervm_stubs:

// Hardware runs this in ring 0. A paravirtual KVM stays in ring 3.
.org tiervm_stubs + {system_call}
    mov qword ptr gs:[{saved_rax}], rax
    mov qword ptr gs:[{saved_rdx}], rdx
    rdtsc
    shl rdx, 32
    or rax, rdx
    mov qword ptr gs:[{exit_tsc}], rax
    out {system_call_port}, al
    ud2

// Times one load for the sampler, and goes on into the resume stub. Both run in ring 3 with the
// program's flags in place, so nothing in them may change those.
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
    rdtsc
    bswap edx
    bswap rdx
    lea rax, [rax + rdx]
    mov qword ptr gs:[{entry_tsc}], rax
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

.org tiervm_stubs + {bytes}
.popsection

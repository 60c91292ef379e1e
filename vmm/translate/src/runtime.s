// These run between blocks, with the program's flags in place and its stack not theirs to use.

.set .Lslot_rax, {registers}
.set .Lslot_rcx, {registers} + 8
.set .Lslot_rdx, {registers} + 16
.set .Lslot_rsi, {registers} + 48
.set .Lslot_rdi, {registers} + 56
.set .Lslot_r10, {registers} + 80
.set .Lslot_r11, {registers} + 88

.macro tiervm_park names:vararg
    .irp name, \names
    mov qword ptr gs:[.Lslot_\name], \name
    .endr
.endm

.macro tiervm_unpark names:vararg
    .irp name, \names
    mov \name, qword ptr gs:[.Lslot_\name]
    .endr
.endm

// Both change RAX.
.macro tiervm_save_flags
    lahf
    seto al
    mov dword ptr gs:[{flags}], eax
.endm

.macro tiervm_restore_flags
    mov eax, dword ptr gs:[{flags}]
    add al, 0x7f
    sahf
.endm

.pushsection .rodata.tiervm_runtime, "a"
.globl tiervm_runtime
.hidden tiervm_runtime
tiervm_runtime:
.Lruntime:

.org .Lruntime + {system_call}
    mov qword ptr gs:[{next}], r10
    mov r10, rsp
    mov rsp, qword ptr gs:[{stack}]
    pushfq
    pop qword ptr gs:[.Lslot_r11]
    mov rsp, r10
    tiervm_unpark r10
    lea rcx, [rip + .Lruntime_after_call]
    jmp qword ptr [rip + .Lruntime + {hooks}]

.org .Lruntime + {after_call}
.Lruntime_after_call:
    mov rcx, qword ptr gs:[{next}]
    jmp .Lruntime_come_back

// The budget is back in R11 exactly where the next routine starts.
.org .Lruntime + {jump} - 18
.Lruntime_come_back:
    mov r10, qword ptr gs:[{next}]
    mov r11, qword ptr gs:[{budget}]

.org .Lruntime + {jump}
.Lruntime_jump:
    tiervm_park rcx
.Lruntime_look_up:
    mov rcx, qword ptr gs:[{table}]
    mov cx, r10w
    jmp qword ptr [8 * rcx]

// The embedder finds the budget in R11.
.Lruntime_leave:
    tiervm_unpark rcx
    jmp qword ptr [rip + .Lruntime + {hooks} + 8]

.org .Lruntime + {spent}
    mov qword ptr gs:[{reason}], {spent_reason}
    jmp qword ptr [rip + .Lruntime + {hooks} + 8]

.org .Lruntime + {pause}
    tiervm_park rcx
    mov rcx, qword ptr gs:[{pauses_left}]
    jrcxz 2f
    lea rcx, [rcx - 1]
    mov qword ptr gs:[{pauses_left}], rcx
    jmp .Lruntime_look_up
2:  tiervm_park rax
    tiervm_save_flags
    mov qword ptr gs:[{pauses_left}], {pauses_a_look}
    mov rax, qword ptr gs:[{paused_at}]
    mov qword ptr gs:[{paused_at}], r11
    sub rax, r11
    cmp rax, {spin_instructions}
    seta cl
    mov qword ptr gs:[{reason}], {spin_reason}
.Lruntime_leave_unless_rcx:
    tiervm_restore_flags
    tiervm_unpark rax
    jrcxz 3f
    jmp .Lruntime_look_up
3:  jmp .Lruntime_leave

// The instruction has taken a word. It leaves the carry set and the other flags clear.
.org .Lruntime + {random}
    tiervm_park rax, rcx
    mov dword ptr gs:[{flags}], 0x100
    mov ecx, dword ptr gs:[{random_left}]
    dec ecx
    mov dword ptr gs:[{random_left}], ecx
    mov rax, qword ptr gs:[{random_words} + 8 * rcx]
    mov qword ptr gs:[{random_words}], rax
    mov qword ptr gs:[{reason}], {random_reason}
    jmp .Lruntime_leave_unless_rcx

// A leaf is a mask, a key and four results. The last one's mask is zero.
.org .Lruntime + {cpuid}
    mov edx, eax
    tiervm_save_flags
    shl rcx, 32
    or rdx, rcx
    lea rbx, [rip + .Lruntime + {leaves} - 32]
2:  add rbx, 32
    mov rcx, qword ptr [rbx]
    and rcx, rdx
    cmp rcx, qword ptr [rbx + 8]
    jne 2b
    tiervm_restore_flags
    mov eax, dword ptr [rbx + 16]
    mov ecx, dword ptr [rbx + 24]
    mov edx, dword ptr [rbx + 28]
    mov ebx, dword ptr [rbx + 20]
    jmp .Lruntime_jump

// RCX is parked, and becomes the way. A node is an address, the next node, a pad, and the pad's
// region with its way in the lowest bit. What is found goes into the table.
.org .Lruntime + {search_return}
    mov qword ptr [rsp - 8], r10
    mov ecx, 1
    jmp 2f
.org .Lruntime + {search_jump}
    mov ecx, 0
2:  tiervm_park rax, rdx, rsi, rdi
    tiervm_save_flags
    lea rsi, [rip + .Lruntime]
    mov rdi, qword ptr gs:[{table}]
    movabs rax, {spread}
    imul rax, r10
    shr rax, 64 - {bucket_bits}
    mov eax, dword ptr [rsi + 4 * rax + {buckets}]
    jmp 4f
3:  mov eax, dword ptr [rsi + rax + 8]
4:  test eax, eax
    jz 5f
    cmp r10, qword ptr [rsi + rax]
    jne 3b
    mov edx, dword ptr [rsi + rax + 16]
    xor edx, ecx
    shr edx, 1
    jc 3b
    bt dword ptr [8 * rdi + {mapped}], edx
    jnc 3b
    mov eax, dword ptr [rsi + rax + 12]
    add rax, rsi
    shl ecx, 16
    add rdi, rcx
    mov di, r10w
    mov qword ptr [8 * rdi], rax
    jmp 6f
5:  mov qword ptr gs:[{reason}], rcx
    lea rax, [rip + .Lruntime_leave]
6:  mov qword ptr gs:[{continue_at}], rax
    tiervm_restore_flags
    tiervm_unpark rax, rdx, rsi, rdi
    jmp qword ptr gs:[{continue_at}]

// The routines that make a record run in the middle of a block, so they keep registers in slots of their own.
// RAX becomes the line's tag, and RCX its place in the first two tables.
.macro tiervm_find_tag
    mov rax, qword ptr gs:[{word}]
    mov ecx, eax
    and rax, -64
    neg rax
    shr ecx, 3
    and ecx, 8 * {filter_lines} - 8
.endm

// RCX becomes the place of RAX among the spare tags. A store's tag is one more than a load's.
.macro tiervm_find_spare
    imul ecx, eax, 0x61c88647
    shr ecx, 32 - {spare_bits}
.endm

// Puts the line in the filter, and goes to `hit` if it was among the spare tags.
.macro tiervm_take_line writes, hit
    mov qword ptr gs:[rcx + {used_tags}], rax
.if \writes
    mov qword ptr gs:[rcx + {written_tags}], rax
    inc rax
.else
    mov qword ptr gs:[rcx + {written_tags}], 0
.endif
    tiervm_find_spare
    cmp rax, qword ptr gs:[8 * rcx + {spare_tags}]
    je \hit
    mov qword ptr gs:[8 * rcx + {spare_tags}], rax
    mov byte ptr gs:[{expired}], 1
.endm

// Adds the record whose tag is in ECX. Leaves the carry set unless the log is full.
.macro tiervm_append
    mov rax, qword ptr gs:[{cursor}]
    mov qword ptr [rax + 8], rcx
    mov rcx, qword ptr gs:[{word}]
    mov qword ptr [rax], rcx
    add rax, {record_bytes}
    mov qword ptr gs:[{cursor}], rax
    cmp rax, qword ptr gs:[{limit}]
.endm

.macro tiervm_find_way_back
    mov ecx, dword ptr gs:[{tag} + 4]
    lea rax, [rip + .Lruntime]
    add rax, rcx
.endm

.macro tiervm_keep
    mov qword ptr gs:[{kept}], rax
    mov qword ptr gs:[{kept} + 8], rcx
.endm

.macro tiervm_give_back
    mov rax, qword ptr gs:[{kept}]
    mov rcx, qword ptr gs:[{kept} + 8]
.endm

.macro tiervm_missed writes
    tiervm_keep
    tiervm_find_tag
    tiervm_take_line \writes, 2f
    mov ecx, dword ptr gs:[{tag}]
    tiervm_append
    jae .Lruntime_missed_and_full
2:  tiervm_find_way_back
    mov qword ptr gs:[{continue_at}], rax
    tiervm_give_back
    jmp qword ptr gs:[{continue_at}]
.endm

.org .Lruntime + {missed_load}
    tiervm_missed 0
.org .Lruntime + {missed_store}
    tiervm_missed 1

.org .Lruntime + {record}
    tiervm_keep
    tiervm_save_flags
    test byte ptr gs:[{tag}], {near}
    jnz .Lruntime_append
    tiervm_find_tag
    test byte ptr gs:[{tag}], {unfiltered}
    jnz 4f
    test byte ptr gs:[{tag}], {writes}
    jnz 2f
    cmp rax, qword ptr gs:[rcx + {used_tags}]
    je 3f
    tiervm_take_line 0, 3f
    jmp .Lruntime_append
2:  cmp rax, qword ptr gs:[rcx + {written_tags}]
    je 3f
    tiervm_take_line 1, 3f
    jmp .Lruntime_append
3:  mov ecx, dword ptr gs:[{tag}]
    test cl, {traced}
    jz .Lruntime_recorded
    or ecx, {near}
    jmp 6f

// An access that is always logged has spare tags of its own, which only tell the clock that it is quick.
4:  test byte ptr gs:[{tag}], {costly}
    jnz 5f
    add rax, 2
    tiervm_find_spare
    cmp rax, qword ptr gs:[8 * rcx + {spare_tags}]
    je .Lruntime_append
    mov qword ptr gs:[8 * rcx + {spare_tags}], rax
    jmp 7f
5:  mov qword ptr gs:[rcx + {used_tags}], 0
    mov qword ptr gs:[rcx + {written_tags}], 0
.rept 3
    tiervm_find_spare
    mov qword ptr gs:[8 * rcx + {spare_tags}], 0
    inc rax
.endr
7:  mov byte ptr gs:[{expired}], 1
.Lruntime_append:
    mov ecx, dword ptr gs:[{tag}]
6:  tiervm_append
    jb .Lruntime_recorded
.Lruntime_missed_and_full:
    test byte ptr gs:[{tag}], {more}
    jnz .Lruntime_recorded
    mov qword ptr gs:[{reason}], {full_reason}
    mov rax, qword ptr [rip + .Lruntime + {hooks} + 8]
    jmp 8f
.Lruntime_recorded:
    tiervm_find_way_back
8:  mov qword ptr gs:[{continue_at}], rax
    tiervm_restore_flags
    tiervm_give_back
    jmp qword ptr gs:[{continue_at}]

// The factor has 32 bits of fraction. RAX and RDX are the result, and so need no parking.
.org .Lruntime + {counter}
    mov rax, qword ptr gs:[{tick_rate}]
    jmp 2f
.org .Lruntime + {nanoseconds}
    movabs rax, 1 << 32
2:  mov qword ptr gs:[{factor}], rax
    mov qword ptr gs:[{next}], r10
    tiervm_park rcx
.Lruntime_read_clock:
    tiervm_save_flags
    mov rax, qword ptr gs:[{origin}]
    sub rax, r11
    cmp qword ptr gs:[{expired}], 0
    jne .Lruntime_clock_leaves
    cmp rax, qword ptr gs:[{most_instructions}]
    ja .Lruntime_clock_leaves
    imul rax, qword ptr gs:[{an_instruction}]
    inc qword ptr gs:[{readings}]
    mov rcx, qword ptr gs:[{readings}]
    imul rcx, qword ptr gs:[{a_reading}]
    add rax, rcx
    shr rax, {fraction}
    mov qword ptr gs:[{shown}], rax
    add rax, qword ptr gs:[{anchor}]
    mul qword ptr gs:[{factor}]
    shr rax, 32
    mov edx, edx
    mov ecx, eax
    tiervm_restore_flags
    mov eax, ecx
    mov r10, qword ptr gs:[{next}]
    jmp .Lruntime_look_up

// The budget is parked exactly between these two offsets.
.org .Lruntime + {clock_leaves} - 20
.Lruntime_clock_leaves:
    tiervm_restore_flags
    mov qword ptr gs:[{budget}], r11
.org .Lruntime + {clock_leaves}
    mov eax, {clock_call}
    lea rcx, [rip + 6f]
    jmp qword ptr [rip + .Lruntime + {hooks}]
.org .Lruntime + {clock_returns} - 9
6:  mov r11, qword ptr gs:[{budget}]
.org .Lruntime + {clock_returns}
    jmp .Lruntime_read_clock

.org .Lruntime + {bytes}
.popsection

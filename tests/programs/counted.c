// Programs with no C library, whose instructions can be counted by hand. TURNS is a macro.
#define TEXT(value) #value
#define NUMBER(value) TEXT(value)

__asm__(".intel_syntax noprefix\n"
        ".lcomm pages, 8 << 20\n"
        ".lcomm stack, 4096\n"
        ".lcomm is_running, 4\n"
        ".text\n"
        // 2 + 7 * TURNS + 1 instructions, which write all over 8 MiB.
        "work: mov r11d, " NUMBER(TURNS) "; lea r8, [rip + pages]\n"
        "1: imul r10d, r11d, 4096 * 37; and r10d, (8 << 20) - 1; add [r8 + r10], r11\n"
        "   call 2f; dec r11d; jnz 1b\n"
        "2: ret\n"

        ".globl _start\n"
        // 4 in the parent, and 2 in the child.
        "_start: mov eax, 57; syscall; test eax, eax; jz 3f\n"
        // 5 to wait for it.
        "   mov edi, eax; xor esi, esi; xor edx, edx; mov eax, 61; syscall\n"
        // 8 to start a thread that clears the word as it ends, and 2 in that thread.
        "   lea r10, [rip + is_running]; mov dword ptr [r10], 1; mov edi, 0x210f00\n"
        "   lea rsi, [rip + stack + 4096]; mov eax, 56; syscall; test eax, eax; jz 3f\n"
        // 6 to wait for the word, which is one call whether or not it is still set.
        "   mov rdi, r10; xor esi, esi; mov edx, 1; xor r10d, r10d; mov eax, 202; syscall\n"
        // Each of the three: 1, the work, and 3 to end.
        "3: call work; xor edi, edi; mov eax, 60; syscall\n"
        ".att_syntax");

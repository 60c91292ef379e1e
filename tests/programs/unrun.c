// Has a `pause` and an `rdtsc` in each of 512 pages of code. It runs none of them, and its child one.

#define _GNU_SOURCE
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

__asm__(".text\n"
        ".balign 4096\n"
        "pages:\n"
        ".rept 512\n"
        ".cfi_startproc\n"
        "pause; mov $1, %eax; mov $2, %ecx; mov $3, %edx\n"
        "rdtsc; mov $7, %eax; ret\n"
        ".cfi_endproc\n"
        ".balign 4096, 0xcc\n"
        ".endr\n");
extern char pages[];

int main(void) {
    char line[256];
    for (FILE *status = fopen("/proc/self/status", "r"); fgets(line, sizeof line, status);)
        if (!strncmp(line, "VmRSS:", 6)) fputs(line + 6, stdout);
    fflush(stdout);
    if (!fork()) {
        char *page = pages + 300 * 4096;
        int result = ((int (*)(void))page)();
        printf("%d %s\n", result, memmem(page, 32, "\x0f\x31", 2) ? "original" : "rewritten");
        return 0;
    }
    return wait(NULL) < 0;
}

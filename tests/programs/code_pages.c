// Runs 8 MiB of code once, and its first half for three seconds.
#include <time.h>
#include <unistd.h>

// Each page jumps to the next, and the last of each half returns.
__asm__(".text; .balign 4096\n"
        ".irp half, hot, cold\n"
        "\\half:\n"
        ".rept 1023\n jmp 1f; .balign 4096; 1:\n .endr\n"
        "ret; .balign 4096\n"
        ".endr");
void hot(void), cold(void);

int main(int argc, char **argv) {
    cold();
    for (int turn = 0; turn < 60; turn++) {
        hot();
        usleep(50000);
    }
    if (argc > 1) cold();
}

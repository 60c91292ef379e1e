// Loads from lines that are drawn at random, each after the one before. The second half is measured.
//
//   uniform_loads MEBIBYTES

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double nanoseconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(int argc, char **argv) {
    if (argc < 2)
        return 2;
    uint64_t lines = strtoul(argv[1], NULL, 10) << 14, state = 1, loads = 300000;
    volatile uint64_t *words = malloc(lines * 64);
    FILE *report = fopen(getenv("TIERVM_METRICS") ?: "/dev/stdout", "a");
    setlinebuf(report);
    for (uint64_t line = 0; line < lines; line++)
        words[line * 8] = 0;
    // No line is dirty after this.
    for (uint64_t line = 0; line < lines; line++)
        state += words[line * 8];
    double began = 0;
    for (uint64_t load = 0; load < 2 * loads; load++) {
        if (load == loads) {
            fputs("warm\n", report);
            began = nanoseconds();
        }
        state = state * 6364136223846793005 + 1442695040888963407;
        state += words[((state >> 32) * lines >> 32) * 8];
    }
    fprintf(report, "load_ns %f\n", (nanoseconds() - began) / loads);
    return 0;
}

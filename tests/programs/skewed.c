// Nine loads in ten go to the quarter of an array that was touched last, and the rest anywhere.
//
//   skewed MEBIBYTES SECONDS chased|independent [STRIDE]
//
// With a stride, the hot quarter is every fourth run of so many pages. The last third is measured.

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { WORDS_A_PAGE = 512, BATCH = 50000 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    if (argc < 4)
        return 2;
    uint64_t count = strtoul(argv[1], NULL, 10) << 17, state = 1, loaded = 0;
    uint64_t depends = strcmp(argv[3], "chased") == 0 ? ~0ul : 0;
    uint64_t run = argc > 4 ? strtoul(argv[4], NULL, 10) * WORDS_A_PAGE : count / 4;
    uint64_t *words = malloc(count * 8);
    FILE *report = fopen(getenv("TIERVM_METRICS") ?: "/dev/stdout", "a");
    setlinebuf(report);
    for (uint64_t i = 0; i < count; i++)
        words[i] = i;

    double seconds = atof(argv[2]), began = now(), measured_from = 0, loads = 0;
    for (double time = began; time < began + seconds; time = now()) {
        if (!measured_from && time > began + seconds * 2 / 3) {
            fputs("warm\n", report);
            measured_from = time;
            loads = 0;
        }
        for (int step = 0; step < BATCH; step++) {
            state = state * 6364136223846793005 + 1442695040888963407;
            uint64_t index = (state >> 20) & (count - 1), is_hot = (state >> 54) % 10 != 0;
            index |= is_hot * 3 * run;
            if (depends)
                loaded = words[index + (loaded >> 63)];
            else
                loaded += words[index];
        }
        loads += BATCH;
    }
    fprintf(report, "ns_per_load %f\n", (now() - measured_from) * 1e9 / loads);
    return loaded == 1;
}

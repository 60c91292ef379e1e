// OpenMP threads that meet at a barrier after each step, in which one of them works four times as
// long as the rest. Prints the time over that of the long steps alone, which is ideally 1.
// Usage: barriers ROUNDS-A-STEP STEPS [even]
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

static volatile unsigned long sink;

__attribute__((noinline)) static void work(long rounds, unsigned long value) {
    for (long round = 0; round < rounds; round++) {
        value = value * 6364136223846793005UL + 1;
        value ^= value >> 29;
    }
    sink = value;
}

int main(int argc, char **argv) {
    long rounds = atol(argv[1]), steps = atol(argv[2]), others = argc > 3 ? rounds : rounds / 4;
    double began = omp_get_wtime();
    for (long step = 0; step < steps; step++)
        work(rounds, step);
    double alone = omp_get_wtime() - began;
    FILE *metrics = getenv("TIERVM_METRICS") ? fopen(getenv("TIERVM_METRICS"), "w") : NULL;
    if (metrics) {
        fprintf(metrics, "step_ns %f\n", alone / steps * 1e9);
        fclose(metrics);
    }
#pragma omp parallel
    sink = 0;
    began = omp_get_wtime();
#pragma omp parallel
    for (long step = 0; step < steps; step++) {
        work(omp_get_thread_num() == step % omp_get_num_threads() ? rounds : others, step);
#pragma omp barrier
    }
    printf("%.3f\n", (omp_get_wtime() - began) / alone);
}

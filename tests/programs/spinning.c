// Threads that wait for each other by spinning, with no system call.
//
//   barrier THREADS STEPS  one thread of each step works four times as long as the rest; prints the
//                          time over that of the long steps alone, which is ideally 1
//   lock THREADS TURNS     prints a count that each turn adds one to, under a spin lock
//   patience               spins for a word that never changes, gives up, and prints the turns
//   unseen                 as a barrier of two, in a loop that also writes to memory
#include <immintrin.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { ROUNDS = 50000 };
static atomic_long arrived, generation, lock;
static volatile unsigned long sink, turns_waited;
static long threads = 2, steps = 50, count, counts_turns;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

__attribute__((noinline)) static void work(long rounds, unsigned long value) {
    for (long round = 0; round < rounds; round++) {
        value = value * 6364136223846793005UL + 1;
        value ^= value >> 29;
    }
    sink = value;
}

static void *meet(void *own) {
    for (long step = 0; step < steps; step++) {
        work((long)own == step % threads ? ROUNDS : ROUNDS / 4, step);
        if (atomic_fetch_add(&arrived, 1) == threads - 1) {
            arrived = 0;
            generation++;
        }
        while (generation == step) {
            if (counts_turns)
                turns_waited++;
            _mm_pause();
        }
    }
    return NULL;
}

static void *add(void *unused) {
    for (long turn = 0; turn < steps; turn++) {
        while (atomic_exchange(&lock, 1))
            _mm_pause();
        long seen = count;
        work(ROUNDS / 10, turn);
        count = seen + 1;
        lock = 0;
    }
    return unused;
}

static void in_threads(void *(*body)(void *)) {
    pthread_t all[64];
    for (long thread = 0; thread < threads; thread++)
        pthread_create(&all[thread], NULL, body, (void *)thread);
    for (long thread = 0; thread < threads; thread++)
        pthread_join(all[thread], NULL);
}

int main(int argc, char **argv) {
    if (argc > 3)
        threads = atol(argv[2]), steps = atol(argv[3]);
    if (!strcmp(argv[1], "patience")) {
        long turns = 0;
        for (; turns < 100000 && !generation; turns++)
            _mm_pause();
        printf("%ld\n", turns);
    } else if (!strcmp(argv[1], "lock")) {
        in_threads(add);
        printf("%ld\n", count);
    } else {
        counts_turns = !strcmp(argv[1], "unseen");
        double began = now();
        for (long step = 0; step < steps; step++)
            work(ROUNDS, step);
        double alone = now() - began;
        began = now();
        in_threads(meet);
        printf("%.3f\n", (now() - began) / alone);
    }
}

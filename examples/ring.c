// One end of a ring in /dev/dax0.0: `ring send|receive [MESSAGES]`. See ring.toml.
#include <fcntl.h>
#include <immintrin.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

enum { SLOTS = 4096, WORDS = 7, TRIPS = 2000 };

// A cache line. Its turn is even while it is the sender's, and odd while it is the receiver's.
struct slot {
    _Alignas(64) atomic_ulong turn;
    unsigned long words[WORDS];
};

struct pool {
    struct slot ring[SLOTS], ping, pong;
};

static void await(struct slot *slot, unsigned long turn) {
    while (atomic_load_explicit(&slot->turn, memory_order_acquire) != turn) _mm_pause();
}

static void pass(struct slot *slot, unsigned long turn) {
    atomic_store_explicit(&slot->turn, turn, memory_order_release);
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    int sends = argc > 1 && !strcmp(argv[1], "send");
    unsigned long messages = argc > 2 ? strtoul(argv[2], NULL, 10) : 1000000;
    int device = open("/dev/dax0.0", O_RDWR);
    if (device < 0) return perror("/dev/dax0.0"), 1;
    struct pool *pool = mmap(NULL, 2 << 20, PROT_READ | PROT_WRITE, MAP_SHARED, device, 0);
    if (pool == MAP_FAILED) return perror("mmap"), 1;

    double start = seconds();
    for (unsigned long number = 0; number < messages; number++) {
        struct slot *slot = &pool->ring[number % SLOTS];
        unsigned long turn = number / SLOTS * 2 + !sends;
        await(slot, turn);
        for (int index = 0; index < WORDS; index++) {
            unsigned long word = (number * WORDS + index + 1) * 0x9e3779b97f4a7c15;
            if (sends) slot->words[index] = word;
            else if (slot->words[index] != word) return printf("message %lu is wrong\n", number), 1;
        }
        pass(slot, turn + 1);
    }
    if (!sends) printf("%lu messages were right, %.1f ns each\n", messages, (seconds() - start) * 1e9 / messages);
    fflush(stdout);

    // The first trip waits for the ring to drain, so it is not timed.
    for (unsigned long trip = 1; trip <= TRIPS + 1; trip++) {
        if (trip == 2) start = seconds();
        if (sends) pass(&pool->ping, trip);
        await(sends ? &pool->pong : &pool->ping, trip);
        if (!sends) pass(&pool->pong, trip);
    }
    if (sends) printf("a round trip takes %.0f ns\n", (seconds() - start) * 1e9 / TRIPS);
    return 0;
}

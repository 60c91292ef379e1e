// One of two VMs that share /dev/dax0.0: `dax_pair CASE 0|1`. The first prints the case's figure.
#include "kernel/check.h"
#include <immintrin.h>

struct line {
    _Alignas(64) volatile long words[8];
};
static struct line *lines;
static int side;

static void flush(volatile void *address) {
    _mm_clflush((void *)address);
    _mm_mfence();
}

// Waits for the other VM to come as far, whether the device is coherent or not.
static void meet(void) {
    static long meetings;
    volatile long *own = lines[1000 + side].words, *other = lines[1001 - side].words;
    *own = ++meetings;
    flush(own);
    while (*other < meetings) flush(other);
}

enum loop { PLAIN, PAUSING, COUNTING, TIMING, FLUSHING };

static void await(volatile long *word, long value, enum loop loop) {
    static volatile long turns;
    switch (loop) {
    case PLAIN: while (*word != value) continue; break;
    case PAUSING: while (*word != value) _mm_pause(); break;
    case COUNTING: while (*word != value) turns++; break;
    case TIMING: while (*word != value) CHECK(now() > 0); break;
    case FLUSHING: while (*word != value) flush(word);
    }
}

// The median time from a store to its load in the other VM. Each comes after a quiet time of its own.
static void one_way(enum loop loop) {
    enum { MESSAGES = 21 };
    long times[MESSAGES];
    for (long number = 1; number <= MESSAGES; number++) {
        volatile long *words = lines[100 * number + 2000].words;
        if (side == 1) {
            long start = now();
            if (number % 2) usleep(7 * number);
            else while (now() < start + 7000 * number) continue;
            words[1] = now();
            words[0] = number;
            if (loop == FLUSHING) flush(words);
            continue;
        }
        await(words, number, loop);
        long time = now() - words[1], place = number - 1;
        for (; place > 0 && times[place - 1] > time; place--) times[place] = times[place - 1];
        times[place] = time;
    }
    if (side == 0) printf("%ld %ld %ld\n", times[0], times[MESSAGES / 2], times[MESSAGES - 1]);
}

// The mean time of an increment, when both count in one line or each in its own.
static void count(int is_shared) {
    enum { INCREMENTS = 20000 };
    volatile long *word = lines[is_shared ? 0 : 64 * side].words;
    long start = now();
    for (int turn = 0; turn < INCREMENTS; turn++) __sync_fetch_and_add(word, 1);
    long time = now() - start;
    meet();
    CHECK(*word == INCREMENTS << is_shared);
    if (side == 0) printf("%.1f\n", time / (double)INCREMENTS);
}

// No time that is published under a lock lies in the future of the next holder.
static void lock(void) {
    enum { HOLDS = 500 };
    volatile long *word = lines[0].words, *latest = lines[1].words, *holds = lines[2].words;
    for (int turn = 0; turn < HOLDS; turn++) {
        while (__sync_lock_test_and_set(word, 1)) _mm_pause();
        long time = now();
        CHECK(time > *latest);
        *latest = time, ++*holds;
        __sync_lock_release(word);
        for (volatile int work = 0; work < 300 + 200 * side; work++) continue;
    }
    meet();
    CHECK(*holds == 2 * HOLDS);
}

// One fills 2 MiB and says when it was done. Both then read 2 MiB of their own, at so many bytes a nanosecond.
static void bulk(void) {
    volatile char *filled = (char *)lines + 2 * MIB, *own = filled + 2 * MIB * (1 + side);
    long start = now();
    if (side == 1) {
        void *to = (void *)filled;
        long count = 2 * MIB;
        __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(9) : "memory");
        lines[0].words[0] = now();
    } else {
        while (filled[2 * MIB - 1] != 9) continue;
        long seen = now();
        while (!lines[0].words[0]) continue;
        CHECK(seen > lines[0].words[0] && lines[0].words[0] > start + 100000);
    }
    meet();
    start = now();
    for (long at = 0; at < 2 * MIB; at += 64) CHECK(own[at] == 0);
    if (side == 0) printf("%.3f\n", 2.0 * MIB / (now() - start));
}

// For a device that is not coherent.
static void stale(void) {
    volatile long *cached = lines[0].words, *fresh = lines[64].words, *both = lines[128].words;
    volatile long *streamed = lines[192].words, *kept = lines[256].words;
    if (side == 0) CHECK(*cached == 0 && *streamed == 0);
    else *cached = 1, *fresh = 2, *kept = 3;
    both[side] = 4 + side;
    meet();
    if (side == 0) {
        CHECK(*cached == 0 && *kept == 0);
        flush(kept), flush(both);
    }
    meet();
    if (side == 1) {
        flush(cached), flush(fresh), flush(both);
        *fresh = 9;
        _mm_stream_si64((long long *)streamed + 1, 6);
        _mm_sfence();
    }
    meet();
    if (side == 0) {
        CHECK(*cached == 0 && *fresh == 2 && *kept == 0 && streamed[1] == 0);
        flush(cached);
        CHECK(*cached == 1);
        // A line goes back whole, so the later flush has undone the earlier.
        CHECK(both[0] == 0 && both[1] == 5);
        // A non-temporal store changes only its own bytes.
        _mm_stream_si64((long long *)streamed, 7);
        _mm_sfence();
        flush(streamed);
        CHECK(streamed[0] == 7 && streamed[1] == 6);
    }
    meet();
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    lines = mmap(0, 8 * MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, open("/dev/dax0.0", O_RDWR), 0);
    CHECK(lines != MAP_FAILED);
    side = atoi(argv[2]);
    meet();
    const char *loops[] = {"plain", "pausing", "counting", "timing", "flushing"};
    for (enum loop loop = PLAIN; loop <= FLUSHING; loop++)
        if (!strcmp(argv[1], loops[loop])) return one_way(loop), 0;
    if (!strcmp(argv[1], "together")) count(1);
    else if (!strcmp(argv[1], "apart")) count(0);
    else if (!strcmp(argv[1], "lock")) lock();
    else if (!strcmp(argv[1], "bulk")) bulk();
    else if (!strcmp(argv[1], "stale")) stale();
    else return 2;
    return 0;
}

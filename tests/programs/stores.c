// Uses of mapped files and of advice, for tests that watch from outside. The first argument names one.
#include "kernel/check.h"

static int file;

static volatile char *map(const char *name, long bytes, int flags) {
    CHECK((file = open(name, O_RDWR)) >= 0);
    char *memory = mmap(0, bytes, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static void say(const char *name) {
    CHECK(close(open(name, O_WRONLY | O_CREAT, 0644)) == 0);
}

static void hear(const char *name) {
    while (access(name, F_OK))
        usleep(1000);
}

// Stores a letter to each page, and flushes each page in another way once the test has written to it.
static void beside_the_host(void) {
    volatile char *memory = map("data", 6 * PAGE, MAP_SHARED);
    for (int page = 0; page < 6; page++)
        memory[page * PAGE] = 'g';
    say("stored"), hear("written");
    CHECK(msync((char *)memory, PAGE, MS_SYNC) == 0 && memory[1] == 'h');
    CHECK(madvise((char *)memory + PAGE, PAGE, MADV_PAGEOUT) == 0);
    CHECK(munmap((char *)memory + 2 * PAGE, PAGE) == 0);
    sync();
    memory[5 * PAGE + 2] = 'x';
    say("synced"), hear("checked");
}

// With `second_vm`. Each has a clean page and a dirty one when the other's bytes come.
static void first_vm(void) {
    volatile char *memory = map("data", 2 * PAGE, MAP_SHARED);
    hear("cached");
    memory[0] = memory[PAGE] = 'a';
    CHECK(msync((char *)memory, 2 * PAGE, MS_SYNC) == 0);
    CHECK(pwrite(file, "w", 1, 2) == 1 && pwrite(file, "w", 1, PAGE + 2) == 1);
    say("flushed"), hear("stored");
    CHECK(msync((char *)memory, 2 * PAGE, MS_SYNC | MS_INVALIDATE) == 0 && memory[3] == 'c');
    say("read"), hear("stored again");
    char byte;
    CHECK(pread(file, &byte, 1, PAGE + 3) == 1 && byte == 'd');
    say("done");
}

static void second_vm(void) {
    volatile char *memory = map("data", 2 * PAGE, MAP_SHARED);
    memory[PAGE + 1] = memory[0] + 'b' - '.';
    say("cached"), hear("flushed");
    CHECK(!memcmp((char *)memory, "a.w", 3) && !memcmp((char *)memory + PAGE, "abw", 3));
    memory[3] = 'c';
    say("stored"), hear("read");
    memory[PAGE + 3] = 'd';
    say("stored again"), hear("done");
}

// Four processes map one file privately, and a fifth reads it.
static void readers(void) {
    static char buffer[16 * PAGE];
    for (int count = 0; count < 4; count++) {
        volatile char *memory = map("data", 16 * MIB, MAP_PRIVATE);
        for (long at = 0; at < 16 * MIB; at += PAGE)
            TOUCH(memory + at);
        pid_t child = fork();
        if (child)
            exit(ending(child) != 0);
    }
    while (read(file, buffer, sizeof buffer) > 0) {}
}

// Writes 4 MiB of a table, reads all of it, and frees it.
static void sparse(void) {
    volatile char *table = anonymous(64 * MIB, PROT_READ | PROT_WRITE);
    for (long at = 0; at < 64 * MIB; at += 8 * MIB)
        memset((char *)table + at, 1, MIB / 2);
    for (long at = 0; at < 64 * MIB; at += PAGE)
        TOUCH(table + at);
    CHECK(munmap((char *)table, 64 * MIB) == 0);
}

static long time_of_touches(volatile char *memory, int advises) {
    CHECK(madvise((char *)memory, 256 * PAGE, MADV_PAGEOUT) == 0);
    usleep(500000);
    CHECK(!advises || madvise((char *)memory, 256 * PAGE, MADV_WILLNEED) == 0);
    usleep(500000);
    long began = now();
    for (int page = 0; page < 256; page++)
        CHECK(memory[page * 83 % 256 * PAGE] == 1);
    return (now() - began) / MILLISECOND;
}

// Prints the milliseconds to touch pages that have left DRAM, without and with advice.
static void will_need(void) {
    char *shared = mmap(0, MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    volatile char *kinds[] = {anonymous(MIB, PROT_READ | PROT_WRITE), shared, map("data", MIB, MAP_SHARED)};
    for (int kind = 0; kind < 3; kind++) {
        memset((char *)kinds[kind], 1, MIB);
        long without = time_of_touches(kinds[kind], 0);
        printf("%ld %ld\n", without, time_of_touches(kinds[kind], 1));
    }
}

static void drop_and_bypass(void) {
    char *buffer = anonymous(MIB, PROT_READ | PROT_WRITE);
    int cached = open("data", O_RDONLY), direct = open("data", O_RDONLY | O_DIRECT);
    CHECK(read(cached, buffer, MIB) == MIB && posix_fadvise(cached, 0, MIB, POSIX_FADV_DONTNEED) == 0);
    CHECK(pread(cached, buffer, MIB, 0) == MIB);
    while (read(direct, buffer, MIB) > 0) {}
}

static void ignored(void) {
    char *stack = mmap(0, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_GROWSDOWN, -1, 0);
    CHECK(madvise(stack, PAGE, MADV_SEQUENTIAL) == 0);
}

// Reads a dropped page out of order, and then the next one.
static void in_order(void) {
    char byte;
    CHECK((file = open("data", O_RDONLY)) >= 0 && !posix_fadvise(file, 0, 0, POSIX_FADV_SEQUENTIAL));
    CHECK(!posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED));
    CHECK(pread(file, &byte, 1, 63 * PAGE) == 1 && pread(file, &byte, 1, 64 * PAGE) == 1 && byte == 1);
}

// Far into a sparse file.
static void fill(void) {
    char *memory = mmap(0, 8 * MIB, PROT_WRITE, MAP_SHARED, open("data", O_RDWR), 200L << 30);
    CHECK(memory != MAP_FAILED);
    memset(memory, 1, 8 * MIB);
}

CASES(CASE(beside_the_host), CASE(first_vm), CASE(second_vm), CASE(readers), CASE(will_need),
      CASE(drop_and_bypass), CASE(ignored), CASE(in_order), CASE(fill), CASE(sparse))

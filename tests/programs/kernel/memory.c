// The address space behaves as Linux's does.
#include "check.h"

#include <sys/resource.h>

#define RW (PROT_READ | PROT_WRITE)

static void reservations_are_free(void) {
    long size = 1L << 42;
    char *area = anonymous(size, PROT_NONE);
    CHECK(mprotect(area + size / 2, 1L << 30, RW) == 0);
    for (long at = 0; at < 1L << 30; at += 4 * MIB)
        area[size / 2 + at] = 7;
    CHECK(area[size / 2 + 8 * MIB] == 7 && area[size / 2 + MIB] == 0);
    CHECK(SIGNAL_OF(TOUCH(area)) == SIGSEGV && last_fault.si_code == SEGV_ACCERR);
    CHECK(munmap(area, size) == 0);
    CHECK(SIGNAL_OF(TOUCH(area + size / 2)) == SIGSEGV && last_fault.si_code == SEGV_MAPERR);
    CHECK(last_fault.si_addr == area + size / 2);
}

static void protection_takes_effect_and_keeps_data(void) {
    char *page = anonymous(PAGE, RW);
    memcpy(page, "\xb8\x2a\0\0\0\xc3", 6); // returns 42
    int (*function)(void) = (int (*)(void))page;
    CHECK(SIGNAL_OF(function()) == SIGSEGV);
    CHECK(mprotect(page, PAGE, PROT_READ | PROT_EXEC) == 0 && function() == 42);
    CHECK(SIGNAL_OF(POKE(page + 9)) == SIGSEGV);
    FAILS(syscall(SYS_getcwd, page, PAGE), EFAULT);
    CHECK(mprotect(page, PAGE, PROT_NONE) == 0 && SIGNAL_OF(TOUCH(page)) == SIGSEGV);
    CHECK(mprotect(page, PAGE, RW) == 0 && page[1] == 42 && SIGNAL_OF(function()) == SIGSEGV);
}

static atomic_int is_writing;

static void *write_until_refused(void *page) {
    return (void *)(long)SIGNAL_OF(for (;; is_writing = 1) POKE(page));
}

static void protection_reaches_other_threads(void) {
    for (int round = 0; round < 20; round++) {
        char *page = anonymous(PAGE, RW);
        is_writing = 0;
        pthread_t writer = start(write_until_refused, page);
        while (!is_writing)
            usleep(100);
        CHECK((round % 2 ? mprotect(page, PAGE, PROT_READ) : munmap(page, PAGE)) == 0);
        CHECK((long)join(writer) == SIGSEGV);
    }
}

static void freed_memory_reads_as_zero(void) {
    for (long size = PAGE; size <= 16 * MIB; size *= 16) {
        char *area = anonymous(size, RW);
        memset(area, 1, size);
        CHECK(madvise(area, size, MADV_DONTNEED) == 0 && !memchr(area, 1, size));
        memset(area, 1, size);
        CHECK(mmap(area, size, RW, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == area);
        CHECK(!memchr(area, 1, size) && munmap(area, size) == 0);
    }
    char *heap = sbrk(3 * PAGE);
    heap[2 * PAGE] = 1;
    CHECK(brk(heap) == 0 && sbrk(3 * PAGE) == heap && heap[2 * PAGE] == 0);
}

static void shared_memory_outlives_advice(void) {
    char *shared = mmap(0, PAGE, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    shared[0] = 7;
    CHECK(madvise(shared, PAGE, MADV_DONTNEED) == 0 && shared[0] == 7);
    FAILS(madvise(shared, PAGE, MADV_FREE), EINVAL);
}

static void remapping_moves_contents(void) {
    char *old = anonymous(5 * MIB, RW);
    for (long at = 0; at < 4 * MIB; at += PAGE)
        *(long *)(old + at) = at;
    CHECK(mprotect(old + MIB, 0, PROT_READ) == 0);
    FAILS(mremap(old, 4 * MIB, 8 * MIB, 0), ENOMEM);
    char *moved = mremap(old, 4 * MIB, 8 * MIB, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && moved != old && SIGNAL_OF(TOUCH(old)) == SIGSEGV);
    for (long at = 0; at < 8 * MIB; at += PAGE)
        CHECK(*(long *)(moved + at) == (at < 4 * MIB ? at : 0));
    CHECK(mremap(moved, 8 * MIB, 2 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, old) == old);
    CHECK(*(long *)(old + PAGE) == PAGE && SIGNAL_OF(TOUCH(moved + MIB)) == SIGSEGV);
}

static void placement_is_as_asked(void) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    char *hint = (char *)0xc000000000;
    CHECK(mmap(hint, PAGE, RW, flags, -1, 0) == hint);
    FAILS(mmap(hint, PAGE, RW, flags | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    CHECK((unsigned long)mmap(0, PAGE, RW, flags | MAP_32BIT, -1, 0) < 1UL << 31);
    FAILS(mmap(0, -PAGE, RW, flags, -1, 0), ENOMEM);
    FAILS(mmap(0, 0, RW, flags, -1, 0), EINVAL);
    FAILS(mprotect(hint, 2 * PAGE, PROT_READ), ENOMEM);
    unsigned char resident = 0;
    POKE(hint);
    CHECK(mincore(hint, PAGE, &resident) == 0 && resident == 1);
}

static void only_populated_pages_are_resident(void) {
    unsigned char resident[256];
    char *memory = anonymous(2 * MIB, PROT_READ | PROT_WRITE);
    CHECK(madvise(memory, 2 * MIB, MADV_NOHUGEPAGE) == 0 || errno == EINVAL);
    CHECK(mlock(memory, MIB) == 0);
    CHECK(mincore(memory, MIB, resident) == 0 && !memchr(resident, 0, sizeof resident));
    CHECK(mincore(memory + MIB, MIB, resident) == 0 && !memchr(resident, 1, sizeof resident));
    CHECK(munmap(memory, 2 * MIB) == 0);
}

static long recurse(long depth) {
    volatile char frame[1024] = {1};
    return depth ? recurse(depth - 1) + frame[0] : 0;
}

static void stack_overflow_is_caught_on_the_alternate_stack(void) {
    stack_t stack = {.ss_sp = anonymous(MIB, RW), .ss_size = MIB};
    CHECK(sigaltstack(&stack, 0) == 0 && recurse(4000) == 4000);
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_STACK, &limit) == 0);
    limit.rlim_cur = 8 * MIB;
    CHECK(setrlimit(RLIMIT_STACK, &limit) == 0 && SIGNAL_OF(recurse(1L << 40)) == SIGSEGV);
}

CASES(CASE(only_populated_pages_are_resident),
      CASE(reservations_are_free), CASE(protection_takes_effect_and_keeps_data),
      CASE(protection_reaches_other_threads), CASE(freed_memory_reads_as_zero),
      CASE(shared_memory_outlives_advice), CASE(remapping_moves_contents),
      CASE(placement_is_as_asked), CASE(stack_overflow_is_caught_on_the_alternate_stack))

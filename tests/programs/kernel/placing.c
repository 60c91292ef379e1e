// Where pages go when a program asks. It needs the guest's two nodes, or a tier to page out to.
#include "check.h"

#include <linux/mempolicy.h>

enum { PAGES = 2048 };
static const unsigned long NEAR = 1, FAR = 2, BOTH = 3;

static char *fresh(void) {
    return anonymous(PAGES * PAGE, PROT_READ | PROT_WRITE);
}

static char *filled(char *memory) {
    return memset(memory, 1, PAGES * PAGE);
}

// Moves the pages to `node` unless that is negative, and returns how many are then on node 1.
static int far_pages(char *memory, int node) {
    static void *pages[PAGES];
    static int nodes[PAGES], found[PAGES];
    for (int page = 0; page < PAGES; page++) pages[page] = memory + page * PAGE, nodes[page] = node;
    CHECK(syscall(SYS_move_pages, 0, PAGES, pages, node < 0 ? 0 : nodes, found, 0) == 0);
    int count = 0;
    for (int page = 0; page < PAGES; page++) {
        CHECK((found[page] == 0 || found[page] == 1) && memory[page * PAGE] == 1);
        count += found[page];
    }
    return count;
}

static void follow(int mode, const unsigned long *nodes) {
    CHECK(syscall(SYS_set_mempolicy, mode, nodes, 64) == 0);
}

static void nodes(void) {
    char *early = filled(fresh()), *bound = fresh(), *reserved = fresh();
    reserved[0] = 1;
    CHECK(syscall(SYS_mbind, bound, PAGES * PAGE, MPOL_BIND, &NEAR, 64, 0) == 0);
    follow(MPOL_BIND, &FAR);
    CHECK(far_pages(early, -1) == 0 && far_pages(filled(bound), -1) == 0);
    CHECK(far_pages(filled(reserved), -1) == PAGES - 1);
    // A child's copies are its own first touches.
    IN_CHILD(CHECK(far_pages(filled(early), -1) == PAGES));
    follow(MPOL_INTERLEAVE, &BOTH);
    CHECK(far_pages(filled(fresh()), -1) == PAGES / 2);
    follow(MPOL_DEFAULT, 0);
    FAILS(syscall(SYS_set_mempolicy, MPOL_BIND, &(unsigned long){4}, 64), EINVAL);

    long before = now();
    CHECK(far_pages(early, 1) == PAGES && now() - before >= PAGES * 2000L);
    int node;
    CHECK(syscall(SYS_get_mempolicy, &node, 0, 0, early, MPOL_F_NODE | MPOL_F_ADDR) == 0 && node == 1);
    FAILS(syscall(SYS_mbind, early, PAGES * PAGE, MPOL_BIND, &NEAR, 64, MPOL_MF_STRICT), EIO);
    CHECK(syscall(SYS_mbind, early, PAGES * PAGE, MPOL_BIND, &NEAR, 64, MPOL_MF_MOVE) == 0);
    CHECK(far_pages(early, -1) == 0 && syscall(SYS_migrate_pages, 0, 64, &FAR, &NEAR) == 0);
    CHECK(far_pages(reserved, -1) == 0);
}

// With less DRAM than it fills.
static void spills(void) {
    CHECK(far_pages(filled(fresh()), -1) >= PAGES / 2);
}

static int resident_pages(char *memory) {
    unsigned char flags[PAGES];
    CHECK(mincore(memory, PAGES * PAGE, flags) == 0);
    int count = 0;
    for (int page = 0; page < PAGES; page++) count += flags[page];
    return count;
}

// With DRAM for three and a half of its arrays.
static void advice(void) {
    char *locked = filled(fresh()), *older = filled(fresh()), *cold = filled(fresh());
    CHECK(mlock(locked, PAGES * PAGE) == 0 && madvise(cold, PAGES * PAGE, MADV_COLD) == 0);
    FAILS(madvise(locked, PAGE, MADV_PAGEOUT), EINVAL);
    filled(fresh());
    CHECK(resident_pages(older) == PAGES && resident_pages(cold) < PAGES);
    CHECK(madvise(older, PAGES * PAGE, MADV_PAGEOUT) == 0 && resident_pages(older) == 0);
    for (int round = 0; round < 6; round++) filled(fresh());
    CHECK(resident_pages(locked) == PAGES && older[PAGE] == 1 && cold[PAGE] == 1);
}

// Holds 256 MiB, in itself and in a child that reads it all.
static void shares_with_a_child(void) {
    char *memory = memset(anonymous(256 * MIB, PROT_READ | PROT_WRITE), 1, 256 * MIB);
    IN_CHILD(for (long at = 0; at < 256 * MIB; at += PAGE) CHECK(memory[at] == 1));
}

CASES(CASE(nodes), CASE(spills), CASE(advice), CASE(shares_with_a_child))

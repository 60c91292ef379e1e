// /proc and /sys count what the program does to its pages. Each case needs a profile of its own.
#include "check.h"

#include <linux/mempolicy.h>
#include <sys/resource.h>

enum { PAGES = 2048, OTHERS = 48 };
#define VMSTAT "/proc/vmstat"
#define NODE(number, file) "/sys/devices/system/node/node" #number "/" file

// The number after the name.
static long figure(const char *path, const char *name) {
    static char text[4096];
    int file = open(path, O_RDONLY), length = read(file, text, sizeof text - 1);
    CHECK(length > 0 && close(file) == 0);
    text[length] = 0;
    char *found = strstr(text, name);
    CHECK(found);
    return atol(found + strlen(name));
}

struct rise {
    const char *path, *name;
    long by, before;
};

// The program's own stack and code may add a few pages to each figure that rises at all.
static void check_rises(struct rise *rises, int is_done) {
    for (struct rise *it = rises; it->path; it++) {
        long rise = figure(it->path, it->name) - it->before, slack = it->by ? OTHERS : 0;
        if (!is_done)
            it->before = rise;
        else if (rise < it->by || rise > it->by + slack * (strchr(it->name, ':') ? 4 : 1))
            exit(fprintf(stderr, "%s of %s rose by %ld\n", it->name, it->path, rise));
    }
}
#define RAISES(statement, ...)                          \
    do {                                                \
        struct rise rises[] = {__VA_ARGS__, {0}};       \
        check_rises(rises, 0);                          \
        statement;                                      \
        check_rises(rises, 1);                          \
    } while (0)

static char *filled(int mode, unsigned long nodes) {
    char *memory = anonymous(PAGES * PAGE, PROT_READ | PROT_WRITE);
    CHECK(syscall(SYS_mbind, memory, PAGES * PAGE, mode, &nodes, 64, 0) == 0);
    return memset(memory, 1, PAGES * PAGE);
}

static struct rusage usage(int who) {
    struct rusage usage;
    CHECK(getrusage(who, &usage) == 0);
    return usage;
}

static void read_new_file(void) {
    int file = open("/tmp/file", O_RDWR | O_CREAT, 0600);
    char page[PAGE];
    memset(page, 1, PAGE);
    for (int n = 0; n < PAGES; n++)
        CHECK(pwrite(file, page, PAGE, n * PAGE) == PAGE && read(file, page, PAGE) == PAGE);
}

static void nodes(void) {
    char *far;
    RAISES(far = filled(MPOL_BIND, 2), {VMSTAT, "pgfault", PAGES}, {VMSTAT, "pgmajfault", 0},
           {VMSTAT, "numa_hit", PAGES}, {VMSTAT, "nr_anon_pages", PAGES},
           {NODE(1, "numastat"), "numa_hit", PAGES}, {NODE(1, "numastat"), "other_node", PAGES},
           {NODE(1, "numastat"), "local_node", 0}, {NODE(1, "vmstat"), "nr_anon_pages", PAGES},
           {NODE(1, "meminfo"), "AnonPages:", 4 * PAGES}, {"/proc/meminfo", "AnonPages:", 4 * PAGES},
           {"/proc/self/status", "RssAnon:", 4 * PAGES});
    RAISES(filled(MPOL_INTERLEAVE, 3), {NODE(0, "numastat"), "interleave_hit", PAGES / 2},
           {NODE(1, "numastat"), "interleave_hit", PAGES / 2});
    RAISES(syscall(SYS_mbind, far, PAGES * PAGE, MPOL_BIND, &(long){1}, 64, MPOL_MF_MOVE),
           {VMSTAT, "pgmigrate_success", PAGES}, {VMSTAT, "pgpromote_success", 0});
    long resident = figure("/proc/self/status", "VmRSS:");
    RAISES(read_new_file(), {VMSTAT, "nr_file_pages", PAGES}, {"/proc/meminfo", "Cached:", 4 * PAGES},
           {NODE(0, "meminfo"), "FilePages:", 4 * PAGES});
    CHECK(figure("/proc/self/status", "VmRSS:") < resident + 4 * OTHERS);
    IN_CHILD(filled(MPOL_BIND, 1));
    long faults = usage(RUSAGE_CHILDREN).ru_minflt;
    CHECK(faults >= PAGES && faults < PAGES + 4 * OTHERS);
}

// With a node 1 that has room for half of an array.
static void misses(void) {
    RAISES(filled(MPOL_PREFERRED, 2), {NODE(1, "numastat"), "numa_hit", PAGES / 2 - OTHERS},
           {NODE(1, "numastat"), "numa_foreign", PAGES / 2}, {NODE(0, "numastat"), "numa_miss", PAGES / 2});
}

static void swapping(void) {
    char *memory = filled(MPOL_DEFAULT, 0);
    RAISES(madvise(memory, PAGES * PAGE, MADV_PAGEOUT), {VMSTAT, "pswpout", PAGES},
           {VMSTAT, "pgfree", PAGES}, {VMSTAT, "pgmigrate_success", 0});
    RAISES(memset(memory, 2, PAGES * PAGE), {VMSTAT, "pgmajfault", PAGES}, {VMSTAT, "pgfault", PAGES});
    CHECK(usage(RUSAGE_SELF).ru_majflt == PAGES);
}

// With DRAM for less than both arrays, of which each is hot in its turn. It prints the counters.
static void tiering(void) {
    char *arrays[] = {filled(MPOL_DEFAULT, 0), filled(MPOL_DEFAULT, 0)};
    for (int round = 0; round < 40; round++, usleep(250000))
        for (long page = 0; page < PAGES; page++)
            POKE(arrays[round / 20] + page * PAGE);
    const char *names[] = {"pgpromote_success", "pgdemote_kswapd",  "pgdemote_direct",
                           "pgmigrate_success", "numa_hint_faults", "numa_pte_updates"};
    for (int n = 0; n < 6; n++)
        printf("%ld ", figure(VMSTAT, names[n]));
}

CASES(CASE(nodes), CASE(misses), CASE(swapping), CASE(tiering))

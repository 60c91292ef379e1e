// What has huge pages and what splits them, by /proc/self/smaps_rollup. Every byte is checked.

#define _GNU_SOURCE
#include <assert.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, HUGE = 2 << 20 };

static long huge_pages(void) {
    char line[256];
    long kilobytes = -1;
    FILE *rollup = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, rollup))
        sscanf(line, "AnonHugePages: %ld", &kilobytes);
    fclose(rollup);
    return kilobytes * 1024 / HUGE;
}

static char *map(size_t bytes, int advice) {
    char *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(madvise(start, bytes, advice) == 0);
    for (size_t at = 0; at < bytes; at += HUGE)
        start[at] = 1;
    return start;
}

int main(void) {
    char *start = map(8 * HUGE, MADV_NORMAL);
    assert((size_t)start % HUGE == 0 && huge_pages() == 8);
    map(4 * HUGE, MADV_NOHUGEPAGE);
    map(HUGE - PAGE, MADV_HUGEPAGE);
    assert(huge_pages() == 8);

    memset(start, 7, 8 * HUGE);
    assert(munmap(start + PAGE, PAGE) == 0 && huge_pages() == 7);
    assert(mprotect(start + HUGE, PAGE, PROT_READ) == 0 && huge_pages() == 6);
    assert(madvise(start + 2 * HUGE, PAGE, MADV_DONTNEED) == 0 && huge_pages() == 5);
    assert(madvise(start + 3 * HUGE, HUGE, MADV_DONTNEED) == 0 && huge_pages() == 4);
    assert(start[3 * HUGE + 1] == 0 && huge_pages() == 4);
    start[3 * HUGE] = 0;
    assert(huge_pages() == 5);
    int status, child = fork();
    if (child == 0) {
        start[4 * HUGE] = 8;
        _exit(start[4 * HUGE + PAGE] != 7 || huge_pages() != 4);
    }
    assert(waitpid(child, &status, 0) == child && status == 0);
    for (size_t at = 2 * PAGE; at < 8 * HUGE; at++)
        assert(start[at] == (at / PAGE == 2 * HUGE / PAGE || at / HUGE == 3 ? 0 : 7));

    long before = huge_pages();
    assert(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    map(2 * HUGE, MADV_NORMAL);
    return huge_pages() != before;
}

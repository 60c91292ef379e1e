// Does, by its argument, one thing that the app guest must report.
#include "check.h"

#include <sys/uio.h>

static void crash(void) {
    char *volatile nowhere = (char *)0x1234;
    POKE(nowhere);
}

static void aborts(void) {
    abort();
}

static void missing_call(void) {
    for (int attempt = 0; attempt < 3; attempt++)
        FAILS(syscall(SYS_mq_unlink, "queue"), ENOSYS);
}

// Only the first process ends, once nobody can fork.
static void forks_for_ever(void) {
    pid_t first = getpid();
    while (fork() >= 0) continue;
    CHECK(errno == EAGAIN);
    while (getpid() != first) pause();
}

static void wild_arguments(void) {
    int zero = open("/dev/zero", O_RDWR);
    char *page = anonymous(2 * PAGE, PROT_READ | PROT_WRITE);
    CHECK(munmap(page + PAGE, PAGE) == 0);
    long pointers[] = {0, 0x7ffe80001000, 0x7ffe80010000, 1L << 47, -PAGE, (long)page + PAGE - 1};
    for (int n = 0; n < 6; n++) {
        FAILS(syscall(SYS_read, zero, pointers[n], 8), EFAULT);
        FAILS(syscall(SYS_write, zero, pointers[n], 8), EFAULT);
        FAILS(syscall(SYS_uname, pointers[n]), EFAULT);
    }
    FAILS(syscall(SYS_read, zero, page, -1L), EFAULT);
    FAILS(syscall(SYS_readv, zero, page, 1L << 30), EINVAL);
    FAILS(syscall(SYS_poll, page, 1L << 31, 0), EINVAL);
    FAILS(open(memset(page, 'a', PAGE), O_RDONLY), ENAMETOOLONG);
    FAILS(munmap((void *)0x7ffe80000000, MIB), EINVAL);
}

static void reports(void) {
    FILE *report = fopen(getenv("TIERVM_METRICS"), "w");
    CHECK(report && fputs("warm\nfirst 1.5\nsec", report) > 0 && fflush(report) == 0);
    fputs("ond 2", report);
}

CASES(CASE(crash), CASE(aborts), CASE(missing_call), CASE(forks_for_ever),
      CASE(wild_arguments), CASE(reports))

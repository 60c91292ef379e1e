// A DAX device of 1 GiB, as one VM sees it: its rules are those of Linux's drivers/dax/device.c.
#include "kernel/check.h"
#include <linux/futex.h>
#include <sys/file.h>
#include <sys/sysmacros.h>

#define HUGE (2 * MIB)
#define SIZE (1024 * MIB)
#define BOTH (PROT_READ | PROT_WRITE)

static int device(int flags) {
    int descriptor = open("/dev/dax0.0", flags);
    CHECK(descriptor >= 0);
    return descriptor;
}

static char *map(long bytes, long offset) {
    int descriptor = device(O_RDWR);
    char *memory = mmap(0, bytes, BOTH, MAP_SHARED, descriptor, offset);
    CHECK(memory != MAP_FAILED && (long)memory % HUGE == 0 && close(descriptor) == 0);
    return memory;
}

// The signal that a store there raises, or 0.
static int signal_of_store(volatile char *address) {
    int status;
    if (fork() == 0) *address = 7, _exit(0);
    CHECK(wait(&status) > 0);
    return WIFSIGNALED(status) ? WTERMSIG(status) : 0;
}

static int holds(const char *path, const char *text) {
    static char found[1 << 16];
    FILE *file = fopen(path, "r");
    CHECK(file);
    found[fread(found, 1, sizeof found - 1, file)] = 0;
    fclose(file);
    return strstr(found, text) != 0;
}

static void it_is_only_mapped(void) {
    int descriptor = device(O_RDWR);
    char byte = 0;
    struct stat status;
    CHECK(fstat(descriptor, &status) == 0 && S_ISCHR(status.st_mode) && status.st_size == 0);
    FAILS(read(descriptor, &byte, 1), EINVAL);
    FAILS(pwrite(descriptor, &byte, 1, 0), EINVAL);
    FAILS(ftruncate(descriptor, HUGE), EINVAL);
    FAILS(fallocate(descriptor, 0, 0, HUGE), ENODEV);
    FAILS(fsync(descriptor), EINVAL);
    FAILS(msync(map(HUGE, 0), HUGE, MS_SYNC), EINVAL);
    CHECK(lseek(descriptor, 0, SEEK_END) == 0);
    CHECK(flock(descriptor, LOCK_EX) == 0);
    FAILS(flock(device(O_RDWR), LOCK_EX | LOCK_NB), EWOULDBLOCK);
}

static void mappings_are_shared_and_aligned(void) {
    int descriptor = device(O_RDWR);
    char *room = map(2 * HUGE, 0);
    FAILS(mmap(0, HUGE, BOTH, MAP_PRIVATE, descriptor, 0), EINVAL);
    FAILS(mmap(0, PAGE, BOTH, MAP_SHARED, descriptor, 0), EINVAL);
    FAILS(mmap(0, HUGE, BOTH, MAP_SHARED, descriptor, PAGE), EINVAL);
    FAILS(mmap(room + PAGE, HUGE, BOTH, MAP_SHARED | MAP_FIXED, descriptor, 0), EINVAL);
    FAILS(mmap(0, HUGE, BOTH, MAP_SHARED, device(O_RDONLY), 0), EACCES);
    FAILS(mprotect(mmap(0, HUGE, PROT_READ, MAP_SHARED, device(O_RDONLY), 0), HUGE, BOTH), EACCES);
    char *synced = mmap(0, HUGE, BOTH, MAP_SHARED_VALIDATE | MAP_SYNC | MAP_POPULATE, descriptor, HUGE);
    CHECK(synced != MAP_FAILED);
    synced[5] = 42;
    CHECK(room[HUGE + 5] == 42);
    char *last = map(2 * HUGE, SIZE - HUGE);
    CHECK(signal_of_store(last + HUGE - 1) == 0 && last[HUGE - 1] == 7);
    CHECK(signal_of_store(last + HUGE) == SIGBUS);
}

static void changes_take_whole_huge_pages(void) {
    volatile char *memory = map(4 * HUGE, 8 * HUGE);
    char *start = (char *)memory;
    for (int page = 0; page < 4; page++) memory[page * HUGE] = page + 1;
    FAILS(munmap(start + PAGE, PAGE), EINVAL);
    FAILS(mprotect(start, PAGE, PROT_READ), EINVAL);
    FAILS(mremap(start, HUGE, PAGE, 0), EINVAL);
    FAILS(madvise(start, PAGE, MADV_DONTFORK), EINVAL);
    FAILS(mmap(start, PAGE, BOTH, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0), EINVAL);
    CHECK(mlock(start + PAGE, PAGE) == 0 && madvise(start, HUGE, MADV_DONTNEED) == 0 && memory[0] == 1);

    CHECK(mprotect(start, HUGE, PROT_READ) == 0 && munmap(start + HUGE, HUGE) == 0);
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "abc", 3) == 3);
    FAILS(read(ends[0], start, 1), EFAULT);
    CHECK(signal_of_store(memory) == SIGSEGV && signal_of_store(memory + HUGE) == SIGSEGV);
    CHECK(mprotect(start, HUGE, BOTH) == 0 && ++memory[0] == 2);
    CHECK(mmap(start + HUGE, HUGE, BOTH, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == start + HUGE);
    CHECK(memory[HUGE] == 0);
    char *moved = mremap(start, HUGE, 3 * HUGE, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && moved != start && moved[0] == 2 && moved[HUGE] == 2 && moved[2 * HUGE] == 3);
}

static void the_kernel_reaches_it(void) {
    char *memory = map(2 * HUGE, 16 * HUGE), *across = memory + HUGE - 2;
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "tier", 4) == 4 && read(ends[0], across, 4) == 4);
    CHECK(!memcmp(across, "tier", 4));
    if (fork() == 0) {
        atomic_int *word = (atomic_int *)map(HUGE, 16 * HUGE);
        usleep(1000);
        *word = 1;
        _exit(syscall(SYS_futex, word, FUTEX_WAKE, 1) != 1);
    }
    int status;
    CHECK(syscall(SYS_futex, memory, FUTEX_WAIT, 0, 0) == 0 && wait(&status) > 0 && status == 0);
    memcpy(memory + 64, "\xb8\x2a\0\0\0\xc3", 6);
    CHECK(mprotect(memory, HUGE, PROT_READ | PROT_EXEC) == 0 && ((int (*)(void))(memory + 64))() == 42);
    CHECK(holds("/proc/self/maps", "r-xs 02000000") && holds("/proc/self/maps", " /dev/dax0.0\n"));
    CHECK(holds("/proc/self/smaps", " 2048 kB\nRss"));
}

static void sys_describes_it(void) {
    struct stat status;
    char folder[64];
    CHECK(stat("/dev/dax0.0", &status) == 0);
    sprintf(folder, "/sys/dev/char/%u:%u", major(status.st_rdev), minor(status.st_rdev));
    CHECK(chdir(folder) == 0 && holds("size", "1073741824\n") && holds("align", "2097152\n"));
    CHECK(holds("../dax_region/align", "2097152\n") && holds("/sys/bus/dax/devices/dax0.0/size", "1073741824\n"));
    CHECK(!strcmp(realpath("subsystem", 0), "/sys/bus/dax"));
    CHECK(!strcmp(realpath("driver", 0), "/sys/bus/dax/drivers/device_dax"));
    // The way that libndctl takes.
    CHECK(holds("/sys/class/nd/ndctl0/device/region0/namespace0.0/holder", "dax0.0\n"));
    CHECK(holds("/sys/bus/nd/devices/dax0.0/size", "1073741824\n"));
    CHECK(holds("/sys/bus/nd/devices/region0/deep_flush", "0\n"));
}

// One instruction that faults several times pays for all its bytes, at no more than the link's 24 GB/s.
static void a_fill_is_paid_whole(void) {
    void *to = map(8 * MIB, 32 * HUGE);
    long count = 8 * MIB, start = now();
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(9) : "memory");
    CHECK(now() - start > 7 * MIB / 24);
}

// Prints the nanoseconds of a load in a random cycle through 8 MiB.
static void chase(void) {
    enum { LINES = 8 * MIB / 64, LOADS = 100000 };
    long(*lines)[8] = (void *)map(8 * MIB, 32 * HUGE), at = 0;
    for (long line = 0; line < LINES; line++) lines[line][0] = line;
    for (long line = LINES - 1; line > 0; line--) {
        long other = random() % line, next = lines[line][0];
        lines[line][0] = lines[other][0], lines[other][0] = next;
    }
    long start = now();
    for (int load = 0; load < LOADS; load++) at = *(volatile long *)lines[at];
    printf("%.1f ", (now() - start) / (double)LOADS);
}

CASES(CASE(it_is_only_mapped), CASE(mappings_are_shared_and_aligned), CASE(changes_take_whole_huge_pages),
      CASE(the_kernel_reaches_it), CASE(sys_describes_it), CASE(a_fill_is_paid_whole), CASE(chase))

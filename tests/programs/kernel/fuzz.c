// fuzz SEED CALLS [reckless]: makes system calls with wild arguments. Runs only in a guest.
//
// It spares its own code, stack and signal handling, so it must reach its end. When reckless it
// spares none of them, and may die in any way as long as the VMM does not. Either way it names
// only its own files and sockets, and keeps what it writes to the host's disk small.
#include "check.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/un.h>

#define ARENA ((char *)0x200000000000)
#define ARENA_BYTES (64 * PAGE)
#define FIRST_DESCRIPTOR 3
#define DESCRIPTORS 20
#define COUNT(list) (sizeof list / sizeof *list)
#define PICK(list) list[next() % COUNT(list)]

static uint64_t state;
static int is_reckless;
static pid_t first;
static int semaphores = -1, segment = -1, watcher, pipe_ends[2];

static uint64_t next(void) {
    state = state * 6364136223846793005 + 1442695040888963407;
    return state ^ state >> 33;
}

static const char *const names[] = {"a", "b", "d", "d/", "d/a", "d/../b", "link", ".", "", "socket",
                                    "/proc/self/fd/3", "/proc/self/fd/5/a", "/proc/self/maps"};
static const struct sockaddr_un own_socket = {AF_UNIX, "socket"};
// Never mapped for the program: null, the kernel's pages, and addresses that no program has.
static const uint64_t wild[] = {0, 1, -1, -PAGE, 1UL << 47, (1UL << 47) - 1, 1UL << 63, INT64_MAX,
                                0x7ffe80000000, 0x7ffe80010000, 0xffff800000000000};

static uint64_t argument(void) {
    switch (next() % 12) {
    case 0:
        return PICK(wild);
    case 1:
        return (uint64_t)PICK(names);
    case 2:
    case 3:
        return (uint64_t)ARENA + next() % ARENA_BYTES / PAGE * PAGE;
    case 4:
        return (uint64_t)ARENA + ARENA_BYTES - next() % 64;
    case 5:
        return next() % 2 ? 1UL << next() % 32 | next() % 4 : (uint64_t)AT_FDCWD;
    case 6:
        return next() % 2 ? next() % 20 * PAGE : (2UL << (47 + next() % 16)) - next() % 2;
    case 7:
        return 0;
    default:
        return next() % (FIRST_DESCRIPTOR + DESCRIPTORS);
    }
}

static void ignore(int number, siginfo_t *info, void *context) {}

static void refresh(void) {
    int ends[2];
    // Filled elsewhere, since the other thread may unmap the arena at any time.
    uint64_t *words = (uint64_t *)anonymous(ARENA_BYTES, PROT_READ | PROT_WRITE);
    for (int page = 0; page < ARENA_BYTES / PAGE; page++)
        for (int word = 0; word < 16; word++)
            words[page * PAGE / 8 + word] = argument();
    CHECK(mremap(words, ARENA_BYTES, ARENA_BYTES, MREMAP_MAYMOVE | MREMAP_FIXED, ARENA) == ARENA);
    syscall(SYS_close_range, FIRST_DESCRIPTOR, ~0U, 0);
    if (chmod("/tmp", 0700) || chdir("/tmp") || (unlink("a"), unlink("socket"), 0))
        return;
    semctl(semaphores, 0, IPC_RMID);
    shmctl(segment, IPC_RMID, 0);
    semaphores = semget(IPC_PRIVATE, 4, 0600);
    segment = shmget(IPC_PRIVATE, 4 * PAGE, 0600);
    int file = open("a", O_RDWR | O_CREAT, 0600);
    if (write(file, ARENA, 5 * PAGE) < 0 || pipe2(pipe_ends, O_NONBLOCK) || open(".", O_RDONLY) < 0)
        return;
    socketpair(AF_UNIX, SOCK_DGRAM, 0, ends);
    socketpair(AF_UNIX, SOCK_STREAM, 0, ends);
    int server = socket(AF_UNIX, SOCK_STREAM, 0);
    if (!bind(server, (void *)&own_socket, sizeof own_socket))
        listen(server, 4);
    socket(AF_UNIX, SOCK_STREAM, 0);
    socket(AF_INET, SOCK_STREAM, 0);
    eventfd(1, 0);
    epoll_create1(0);
    timerfd_create(CLOCK_MONOTONIC, 0);
    memfd_create("memory", 0);
    open("/proc/self/status", O_RDONLY);
    open("a", O_PATH);
    signalfd(-1, &(sigset_t){}, 0);
    watcher = inotify_init();
}

static int would_end_it(long number) {
    static const long calls[] = {
        SYS_clone, SYS_clone3, SYS_rt_sigreturn, SYS_rt_sigaction, SYS_rt_sigprocmask,
        SYS_rt_sigsuspend, SYS_rt_sigtimedwait, SYS_setitimer, SYS_alarm, SYS_timer_create,
        SYS_arch_prctl, SYS_brk, SYS_setrlimit, SYS_prlimit64, SYS_tkill, SYS_tgkill, SYS_kill};
    for (unsigned n = 0; n < COUNT(calls); n++)
        if (calls[n] == number)
            return !is_reckless;
    return number == SYS_vfork || number == SYS_exit || number == SYS_exit_group;
}

// Keeps a range that may be unmapped inside the arena, unless no program could have it.
static void spare_the_program(uint64_t *address, uint64_t *bytes) {
    if (!is_reckless) {
        *address = next() % 8 ? (uint64_t)ARENA + next() % 32 * PAGE : PICK(wild) | 1UL << 47;
        *bytes = *bytes >= 1UL << 47 ? *bytes : *bytes % (32 * PAGE);
    }
}

static void tame(long number, uint64_t *a) {
    uint64_t address = next() % 2 ? (uint64_t)&own_socket : PICK(wild);
    switch (number) {
    case SYS_mmap:
        a[2] = next() % 8;
        a[3] = (1 + next() % 2) | (next() & (MAP_FIXED | MAP_ANONYMOUS));
        // fall through
    case SYS_munmap:
    case SYS_mprotect:
    case SYS_madvise:
    case SYS_mlock:
    case SYS_mlock2:
        spare_the_program(&a[0], &a[1]);
        break;
    case SYS_mremap:
        a[3] %= 4;
        spare_the_program(&a[0], &a[1]);
        spare_the_program(&a[4], &a[2]);
        break;
    case SYS_mbind:
        spare_the_program(&a[0], &a[1]);
        break;
    case SYS_shmat:
        a[1] = 0;
        break;
    case SYS_fallocate:
    case SYS_sendfile:
        a[3] = (int64_t)a[3] < 0 && number == SYS_fallocate ? a[3] : a[3] % MIB;
        break;
    case SYS_bind:
    case SYS_connect:
        a[1] = address;
        break;
    case SYS_sendto:
        a[4] = address;
        break;
    case SYS_kill:
    case SYS_tkill:
    case SYS_tgkill:
    case SYS_rt_sigqueueinfo:
    case SYS_rt_tgsigqueueinfo:
        a[0] = is_reckless ? getpid() : 0;
        break;
    case SYS_ppoll:
        a[3] = 0;
        break;
    case SYS_epoll_pwait:
    case SYS_epoll_pwait2:
    case SYS_pselect6:
        a[4 + (number == SYS_pselect6)] = 0;
        break;
    }
}

// Calls that wild arguments would seldom get past the first check.
static const long deep_calls[] = {
    SYS_semop, SYS_semtimedop, SYS_semctl, SYS_semget, SYS_shmget, SYS_shmat, SYS_shmctl, SYS_mbind,
    SYS_set_mempolicy, SYS_get_mempolicy, SYS_move_pages, SYS_migrate_pages, SYS_process_vm_readv,
    SYS_process_vm_writev, SYS_splice, SYS_inotify_add_watch, SYS_signalfd4, SYS_wait4, SYS_waitid,
    SYS_setpgid, SYS_madvise, SYS_mlock2, SYS_sendmsg, SYS_fcntl, SYS_fork};
static atomic_char has_worked[COUNT(deep_calls)];

// Gives a deep call sensible arguments, and then leaves a wild one in half of them.
static void make_plausible(long number, uint64_t *a) {
    static __thread uint64_t nodes, page, piece[2], rights[3];
    static __thread struct sembuf operations[2];
    static __thread struct msghdr message;
    static __thread int node;
    static const int advice[] = {MADV_COLD, MADV_PAGEOUT, MADV_HUGEPAGE, MADV_NOHUGEPAGE, MADV_FREE};
    uint64_t mask = (uint64_t)&nodes, list = (uint64_t)piece, small = next() % 4, sensible[6];
    nodes = 1 + next() % 3, node = next() % 2, page = (uint64_t)ARENA + next() % 32 * PAGE;
    piece[0] = page, piece[1] = next() % (2 * PAGE);
    rights[0] = 20, rights[1] = SOL_SOCKET | (uint64_t)SCM_RIGHTS << 32, rights[2] = next() % 24;
    message = (struct msghdr){0, 0, (void *)piece, 1, rights, sizeof rights};
    for (int n = 0; n < 2; n++)
        operations[n] = (struct sembuf){next() % 4, next() % 3 - 1, next() & (SEM_UNDO | IPC_NOWAIT)};
#define WITH(call, ...)                                                   \
    case SYS_##call:                                                      \
        memcpy(sensible, (uint64_t[6]){__VA_ARGS__}, sizeof sensible);    \
        break
    switch (number) {
        WITH(semop, semaphores, (uint64_t)operations, 1 + small % 2);
        WITH(semtimedop, semaphores, (uint64_t)operations, 1 + small % 2);
        WITH(semctl, semaphores, small, 1 + next() % 17, page);
        WITH(semget, small, 4, IPC_CREAT | 0600);
        WITH(shmget, small, PAGE, IPC_CREAT | 0600);
        WITH(shmat, segment, 0, small % 2 * SHM_RDONLY);
        WITH(shmctl, segment, 1 + small % 2, page);
        WITH(mbind, page, 4 * PAGE, 1 + next() % 6, mask, 64, small);
        WITH(set_mempolicy, 1 + next() % 6, mask, 64);
        WITH(get_mempolicy, page, page, 64, page, small);
        WITH(move_pages, 0, 1, (uint64_t)&page, (uint64_t)&node, page);
        WITH(migrate_pages, 0, 64, mask, mask);
        WITH(process_vm_readv, getpid(), list, 1, list, 1);
        WITH(process_vm_writev, getpid(), list, 1, list, 1);
        WITH(splice, FIRST_DESCRIPTOR, 0, pipe_ends[1], 0, piece[1]);
        WITH(inotify_add_watch, watcher, (uint64_t)PICK(names), next() % 4096);
        WITH(signalfd4, -1, page, 8);
        WITH(wait4, -1, page, WNOHANG, page);
        WITH(waitid, P_ALL, 0, page, WEXITED | WNOHANG | small << 24, page);
        WITH(setpgid, 0, 0);
        WITH(madvise, page, 4 * PAGE, PICK(advice));
        WITH(mlock2, page, 4 * PAGE, small % 2);
        WITH(sendmsg, pipe_ends[1] + 2 + small, (uint64_t)&message, MSG_DONTWAIT);
        WITH(fcntl, FIRST_DESCRIPTOR, F_GETLK + small % 2, page);
    default:
        return;
    }
    unsigned wild_one = next() % 12;
    for (unsigned n = 0; n < 6; n++)
        a[n] = n == wild_one ? a[n] : sensible[n];
    // What follows the one piece would name the program's own variables.
    if (number == SYS_process_vm_readv || number == SYS_process_vm_writev)
        a[2] = a[4] = 1;
}

// A child makes a few calls of its own, and then executes this program with wild arguments.
static void *make_calls(void *count);
static void live_briefly(void) {
    static int is_child;
    if (!is_child++) {
        setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, 0);
        first = getpid();
        make_calls((void *)-4L);
        setitimer(ITIMER_REAL, &(struct itimerval){}, 0);
        syscall(SYS_execve, next() % 4 ? "a" : "/proc/self/exe", argument(), argument());
    }
    _exit(0);
}

// A negative count leaves the files and the arena as they are.
static void *make_calls(void *count) {
    for (long done = 0; done < labs((long)count); done++) {
        if (done % 300 == 0 && (long)count > 0)
            refresh();
        long number = next() % 50 ? next() % 335 : next() % 2 ? 424 + next() % 40 : argument();
        uint64_t a[6] = {argument(), argument(), argument(), argument(), argument(), argument()};
        unsigned deep = next() % (8 * COUNT(deep_calls));
        if (deep < COUNT(deep_calls))
            make_plausible(number = deep_calls[deep], a);
        tame(number, a);
        if (!would_end_it(number) && syscall(number, a[0], a[1], a[2], a[3], a[4], a[5]) != -1 &&
            deep < COUNT(deep_calls))
            has_worked[deep] = 1;
        if ((number == SYS_fork || number == SYS_clone) && getpid() != first)
            live_briefly();
    }
    return 0;
}

int main(int argc, char **argv) {
    CHECK(argc >= 3 && getenv("TIERVM_METRICS"));
    state = atol(argv[1]);
    is_reckless = argc > 3;
    first = getpid();
    for (int stream = 0; stream < FIRST_DESCRIPTOR; stream++)
        dup2(open("/dev/null", O_RDWR), stream);
    // Ends any call that blocks.
    handle(SIGALRM, ignore, 0);
    handle(SIGPIPE, ignore, 0);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, 0);
    void *count = (void *)atol(argv[2]);
    start(make_calls, count);
    make_calls(count);
    double worked = 0;
    for (unsigned n = 0; n < COUNT(deep_calls); n++)
        worked += has_worked[n];
    // The other thread may close any descriptor, so this one is a child's.
    pid_t reporter = CHILD({
        syscall(SYS_close_range, 0, ~0U, 0);
        dprintf(open("/dev/tiervm", O_WRONLY), "deep_calls_that_worked %f\n", worked / COUNT(deep_calls));
    });
    while (waitpid(reporter, 0, 0) == -1 && errno == EINTR) {}
    _exit(0);
}

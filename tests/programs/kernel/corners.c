// Corners of Linux's behaviour, each of which some real program leans on.
#include "check.h"

#include <fenv.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/sem.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/un.h>

static char *own_name(const char *prefix) {
    char *name;
    CHECK(asprintf(&name, "%stiervm-corner-%d", prefix, getpid()) > 0);
    return name;
}

static char *through_proc(int file) {
    char *name;
    CHECK(asprintf(&name, "/proc/self/fd/%d", file) > 0);
    return name;
}

static void shared_memory_keeps_its_data_under_any_name(void) {
    char *name = own_name("/dev/shm/"), text[6] = "";
    struct stat status;
    int file = open("/dev/shm", O_TMPFILE | O_RDWR, 0600);
    CHECK(write(file, "hello", 5) == 5);
    CHECK(linkat(AT_FDCWD, through_proc(file), AT_FDCWD, name, AT_SYMLINK_FOLLOW) == 0);
    CHECK(close(file) == 0 && stat(name, &status) == 0 && status.st_blocks > 0);
    FAILS(rename(name, "/var/tmp/tiervm-corner"), EXDEV);
    FAILS(link(name, "/var/tmp/tiervm-corner"), EXDEV);
    CHECK(read(open(name, O_RDONLY), text, 5) == 5 && !strcmp(text, "hello") && unlink(name) == 0);
}

static void opening_with_truncation_clears_a_mapped_file(void) {
    int file = open("cleared", O_RDWR | O_CREAT, 0600);
    CHECK(ftruncate(file, PAGE) == 0);
    char *mapped = mmap(0, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    POKE(mapped);
    CHECK(open("cleared", O_RDWR | O_TRUNC) >= 0 && ftruncate(file, PAGE) == 0 && mapped[0] == 0);
}

static void a_time_that_was_set_outlasts_earlier_stores(void) {
    struct stat status;
    int file = open("dated", O_RDWR | O_CREAT, 0600);
    CHECK(ftruncate(file, PAGE) == 0);
    char *mapped = mmap(0, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    POKE(mapped);
    CHECK(futimens(file, (struct timespec[]){{77, 0}, {77, 0}}) == 0 && munmap(mapped, PAGE) == 0);
    CHECK(fstat(file, &status) == 0 && status.st_mtime == 77);
}

static void a_trailing_slash_makes_no_file(void) {
    CHECK(creat("plain", 0600) >= 0);
    FAILS(rename("plain", "absent/"), ENOTDIR);
    FAILS(open("absent/", O_WRONLY | O_CREAT, 0600), EISDIR);
}

static void locks_have_holders(void) {
    int file = open("locked", O_RDWR | O_CREAT, 0600), again = open(through_proc(file), O_RDWR);
    CHECK(flock(file, LOCK_EX) == 0);
    FAILS(flock(again, LOCK_EX | LOCK_NB), EWOULDBLOCK);
    struct flock lock = {.l_type = F_WRLCK};
    CHECK(fcntl(file, F_SETLK, &lock) == 0);
    IN_CHILD(CHECK(fcntl(file, F_GETLK, &lock) == 0 && lock.l_pid == getppid()));
}

static void a_rewound_file_of_proc_tells_of_the_present(void) {
    char before[200] = "", after[200] = "", later[200] = "";
    int file = open("/proc/self/statm", O_RDONLY);
    CHECK(read(file, before, 199) > 0 && anonymous(MIB, PROT_NONE));
    CHECK(lseek(file, 0, SEEK_SET) == 0 && read(file, after, 199) > 0 && anonymous(MIB, PROT_NONE));
    CHECK(pread(file, later, 199, 0) > 0 && atol(before) < atol(after) && atol(after) < atol(later));
}

static void sockets_of_one_name_in_two_folders_stay_apart(void) {
    struct sockaddr_un names[] = {{AF_UNIX, "/tmp/"}, {AF_UNIX, "/tmp/"}}, found;
    int sockets[2];
    for (int n = 0; n < 2; n++) {
        strcat(names[n].sun_path, own_name(n ? "a-" : "b-"));
        CHECK(mkdir(names[n].sun_path, 0700) == 0 && strcat(names[n].sun_path, "/s"));
        CHECK(bind(sockets[n] = socket(AF_UNIX, SOCK_DGRAM, 0), &names[n], sizeof *names) == 0);
    }
    for (int n = 0; n < 2; n++) {
        CHECK(getsockname(sockets[n], &found, &(socklen_t){sizeof found}) == 0);
        CHECK(!strcmp(found.sun_path, names[n].sun_path) && unlink(found.sun_path) == 0);
        *strrchr(found.sun_path, '/') = 0;
        CHECK(rmdir(found.sun_path) == 0);
    }
}

static void a_stream_has_no_queued_errors_and_can_be_skipped(void) {
    struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
    int server = socket(AF_INET, SOCK_STREAM, 0), client = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(bind(server, &address, sizeof address) == 0 && listen(server, 1) == 0);
    CHECK(getsockname(server, &address, &(socklen_t){sizeof address}) == 0);
    CHECK(connect(client, &address, sizeof address) == 0 && write(accept(server, 0, 0), "abc", 3) == 3);
    char byte;
    FAILS(recv(client, &byte, 1, MSG_ERRQUEUE), EAGAIN);
    CHECK(syscall(SYS_recvfrom, client, 0, 2, MSG_TRUNC, 0, 0) == 2);
    CHECK(read(client, &byte, 1) == 1 && byte == 'c');
}

static void a_hang_up_is_no_exception_to_select(void) {
    int ends[2];
    fd_set set = {};
    CHECK(pipe(ends) == 0 && close(ends[1]) == 0);
    FD_SET(ends[0], &set);
    long began = now();
    CHECK(select(ends[0] + 1, 0, 0, &set, &(struct timeval){0, 20000}) == 0);
    CHECK(now() - began >= 20 * MILLISECOND);
}

static void ignore(int number, siginfo_t *info, void *context) {}

static void polls_see_the_callers_signals(void) {
    sigset_t none = {}, set = block(SIGUSR1);
    struct pollfd watch = {signalfd(-1, &set, 0), POLLIN};
    IN_CHILD({
        handle(SIGUSR1, ignore, 0);
        CHECK(raise(SIGUSR1) == 0 && poll(&watch, 1, 10000) == 1);
        FAILS(ppoll(0, 0, &(struct timespec){}, &none), EINTR);
    });
}

static void each_timer_queues_its_own_signal(void) {
    sigset_t set = block(SIGUSR2);
    for (int n = 0; n < 3; n++) {
        timer_t timer;
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR2, .sigev_value = {n}};
        CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
        CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 1000}}, 0) == 0);
    }
    usleep(20000);
    for (int n = 0; n < 3; n++)
        CHECK(sigtimedwait(&set, 0, &(struct timespec){10, 0}) == SIGUSR2);
}

static void a_brief_zero_releases_all_who_wait_for_it(void) {
    int set = semget(IPC_PRIVATE, 1, 0600);
    struct semid_ds status;
    CHECK(semop(set, &(struct sembuf){0, 1, 0}, 1) == 0);
    CHECK(semctl(set, 0, IPC_STAT, &status) == 0 && status.sem_otime > 0);
    for (int n = 0; n < 3; n++)
        CHILD(CHECK(semop(set, &(struct sembuf){0, 0, 0}, 1) == 0));
    while (semctl(set, 0, GETZCNT) != 3)
        usleep(1000);
    CHECK(semctl(set, 0, SETVAL, 0) == 0 && semctl(set, 0, SETVAL, 1) == 0);
    CHECK(semctl(set, 0, IPC_RMID) == 0 && !ending(-1) && !ending(-1) && !ending(-1));
}

static void *execute_a_waiting_shell(void *unused) {
    usleep(20000);
    execl("/bin/sh", "other-name", "-c", "sleep 0.01; read name </proc/$$/comm; [ $name = sh ]", NULL);
    return 0;
}

static void a_program_that_a_second_thread_executes_can_wait(void) {
    IN_CHILD({
        pid_t sleeper = CHILD(usleep(300000));
        start(execute_a_waiting_shell, 0);
        ending(sleeper);
        pause();
    });
}

static void a_trap_names_its_floating_point_cause(void) {
    volatile double zero = 0;
    CHECK(SIGNAL_OF({
        __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() & ~0x3f & ~(FE_DIVBYZERO << 7));
        zero = 1 / zero;
    }) == SIGFPE && last_fault.si_code == FPE_FLTDIV);
}

static void small_answers_are_linuxs(void) {
    CHECK(sched_get_priority_min(SCHED_FIFO) == 1 && sched_get_priority_max(SCHED_RR) == 99);
    CHECK(getrandom(anonymous(MIB, PROT_READ | PROT_WRITE), MIB, 0) == MIB);
    // Only root can give up an id; for others the call must fail.
    IN_CHILD(CHECK(setreuid(1234, 1234) == -1 || setuid(0) == -1));
}

CASES(CASE(shared_memory_keeps_its_data_under_any_name), CASE(opening_with_truncation_clears_a_mapped_file),
      CASE(a_time_that_was_set_outlasts_earlier_stores), CASE(a_trailing_slash_makes_no_file),
      CASE(locks_have_holders), CASE(a_rewound_file_of_proc_tells_of_the_present),
      CASE(sockets_of_one_name_in_two_folders_stay_apart),
      CASE(a_stream_has_no_queued_errors_and_can_be_skipped), CASE(a_hang_up_is_no_exception_to_select),
      CASE(polls_see_the_callers_signals), CASE(each_timer_queues_its_own_signal),
      CASE(a_brief_zero_releases_all_who_wait_for_it),
      CASE(a_program_that_a_second_thread_executes_can_wait), CASE(a_trap_names_its_floating_point_cause),
      CASE(small_answers_are_linuxs))

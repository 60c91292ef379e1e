// What a program sets for itself takes effect, or at least reads back, as on Linux.
#include "check.h"

#include <sched.h>
#include <sys/personality.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>

static void use_first_cpu(void) {
    cpu_set_t cpus;
    int first = 0;
    CHECK(sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    while (!CPU_ISSET(first, &cpus))
        first++;
    CPU_ZERO(&cpus);
    CPU_SET(first, &cpus);
    CHECK(sched_setaffinity(0, sizeof cpus, &cpus) == 0 && sched_getcpu() == first);
}

static int cpu_count(void) {
    cpu_set_t cpus;
    CHECK(sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    return CPU_COUNT(&cpus);
}

static void *change_everything(void *unused) {
    char path[64], name[16];
    int niceness, policy;
    use_first_cpu();
    CHECK(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}) == 0);
    FAILS(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){5}), EINVAL);
    CHECK(setpriority(PRIO_PROCESS, 0, 19) == 0 && prctl(PR_SET_NAME, "worker") == 0);
    CHECK(prctl(PR_SET_TIMERSLACK, 777) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    IN_CHILD({
        CHECK(cpu_count() == 1 && sched_getscheduler(0) == SCHED_BATCH);
        CHECK(getpriority(PRIO_PROCESS, 0) == 19 && prctl(PR_GET_TIMERSLACK) == 777);
        CHECK(prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1);
    });
    sprintf(path, "/proc/self/task/%d/stat", gettid());
    FILE *status = fopen(path, "r");
    CHECK(status && fscanf(status, "%*d %15s", name) == 1 && !strcmp(name, "(worker)"));
    for (int field = 3; field <= 41; field++)
        CHECK(field == 19   ? fscanf(status, "%d", &niceness)
              : field == 41 ? fscanf(status, "%d", &policy)
                            : fscanf(status, "%*s") == 0);
    CHECK(niceness == 19 && policy == SCHED_BATCH);
    return 0;
}

static void a_threads_settings_are_its_own_and_its_childrens(void) {
    int cpus = cpu_count(), niceness = getpriority(PRIO_PROCESS, 0), policy = sched_getscheduler(0);
    join(start(change_everything, 0));
    CHECK(cpu_count() == cpus && getpriority(PRIO_PROCESS, 0) == niceness);
    CHECK(sched_getscheduler(0) == policy);
    pid_t child = CHILD(pause());
    CHECK(setpgid(child, child) == 0 && setpriority(PRIO_PGRP, child, 19) == 0);
    CHECK(getpriority(PRIO_PROCESS, child) == 19 && kill(child, SIGKILL) == 0 && ending(child));
    IN_CHILD(CHECK(personality(ADDR_NO_RANDOMIZE) >= 0 && personality(-1) == ADDR_NO_RANDOMIZE));
    IN_CHILD(CHECK(prctl(PR_SET_DUMPABLE, 0) == 0 && prctl(PR_GET_DUMPABLE) == 0));
    gid_t groups[2] = {0};
    IN_CHILD(CHECK(syscall(SYS_setgroups, 1, &(gid_t){7}) || (getgroups(2, groups) == 1 && *groups == 7)));
}

static void a_wait_tells_clones_from_children(void) {
    fflush(stdout);
    pid_t clone = syscall(SYS_clone, 0, 0, 0, 0, 0);
    if (!clone)
        _exit(0);
    pid_t child = CHILD({});
    FAILS(waitpid(clone, 0, 0), ECHILD);
    FAILS(waitpid(child, 0, __WCLONE), ECHILD);
    CHECK(waitpid(-1, 0, __WCLONE) == clone && waitpid(-1, 0, __WALL) == child);
}

static void a_timer_counts_its_overruns(void) {
    sigset_t set = block(SIGALRM);
    struct itimerspec often = {{0, MILLISECOND}, {0, MILLISECOND}};
    siginfo_t info;
    timer_t timer;
    long began = now();
    CHECK(timer_create(CLOCK_MONOTONIC, 0, &timer) == 0 && timer_settime(timer, 0, &often, 0) == 0);
    usleep(20500);
    CHECK(sigwaitinfo(&set, &info) == SIGALRM && timer_getoverrun(timer) == info.si_overrun);
    CHECK(info.si_overrun >= 10 && info.si_overrun < (now() - began) / MILLISECOND);
    CHECK(timer_delete(timer) == 0);
}

static void only_the_programs_umask_applies(void) {
    struct stat file, folder;
    umask(0);
    CHECK(fstat(creat("open", 0666), &file) == 0 && (file.st_mode & 0777) == 0666);
    CHECK(mkdir("shared", 0777) == 0 && !stat("shared", &folder) && (folder.st_mode & 0777) == 0777);
}

static void *compute(void *unused) {
    for (struct timespec used = {0}; used.tv_nsec < 30 * MILLISECOND;) {
        for (volatile int step = 0; step < 200000; step++) {
        }
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    }
    return 0;
}

static void threads_on_one_cpu_that_work_in_turn(void) {
    IN_CHILD(use_first_cpu(); compute(0); join(start(compute, 0)); join(start(compute, 0)));
}

// The guest must warn of each of these.
static void ignored(void) {
    if (!getenv("IGNORED"))
        return;
    int ends[2];
    use_first_cpu();
    pthread_t other = start(compute, 0);
    compute(0);
    join(other);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){1L << 40, 1L << 40}) == 0);
    CHECK(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){5}) == 0);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && fcntl(ends[0], F_SETFL, O_ASYNC) == 0);
    CHECK(setsockopt(ends[0], SOL_SOCKET, SO_RCVLOWAT, &(int){8}, sizeof(int)) == 0);
    CHECK(chmod("open", 04755) == 0 && personality(READ_IMPLIES_EXEC) >= 0 && raise(SIGSTOP) == 0);
}

CASES(CASE(a_threads_settings_are_its_own_and_its_childrens),
      CASE(a_wait_tells_clones_from_children), CASE(a_timer_counts_its_overruns),
      CASE(only_the_programs_umask_applies), CASE(threads_on_one_cpu_that_work_in_turn),
      CASE(ignored))

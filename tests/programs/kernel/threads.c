// Threads, futexes and the time that they see behave as on Linux.
#include "check.h"

#include <linux/futex.h>
#include <sys/time.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static long counter, latest;
static __thread long own = 5;

static void *count(void *unused) {
    pthread_barrier_wait(&barrier);
    for (int step = 0; step < 20000; step++, own++) {
        pthread_mutex_lock(&lock);
        counter++;
        pthread_mutex_unlock(&lock);
    }
    return (void *)own;
}

static void locks_exclude_and_storage_is_private(void) {
    pthread_t threads[32];
    pthread_barrier_init(&barrier, 0, 32);
    for (int n = 0; n < 32; n++)
        threads[n] = start(count, 0);
    for (int n = 0; n < 32; n++)
        CHECK((long)join(threads[n]) == 20005);
    CHECK(counter == 32 * 20000 && own == 5);
}

static void *work_then_tell_time(void *unused) {
    for (long end = now() + 20000; now() < end;) {
    }
    return (void *)now();
}

static void a_joiner_is_never_behind_and_threads_keep_coming(void) {
    for (int n = 0; n < 1100; n++) {
        long before = now(), ended = (long)join(start(work_then_tell_time, 0));
        CHECK(before < ended && ended <= now());
    }
}

static int pipes[2][2], word;

static void *take_turns(void *argument) {
    long side = (long)argument, sent = 0;
    for (int round = 0; round < 300; round++) {
        if (side) {
            CHECK(syscall(SYS_futex, &word, FUTEX_WAIT, 0, 0) == 0);
            long woken_by = latest;
            CHECK(now() >= woken_by && write(pipes[0][1], &sent, 8) == 8);
        } else {
            do
                latest = (long)work_then_tell_time(0);
            while (syscall(SYS_futex, &word, FUTEX_WAKE, 1) == 0);
            CHECK(read(pipes[0][0], &sent, 8) == 8);
        }
    }
    for (int round = 0; round < 300; round++) {
        sent = (long)work_then_tell_time(0);
        CHECK(write(pipes[!side][1], &sent, 8) == 8 && read(pipes[side][0], &sent, 8) == 8);
        CHECK(now() >= sent);
        if (side)
            work_then_tell_time(0);
    }
    return 0;
}

static void a_woken_thread_is_never_behind(void) {
    CHECK(!pipe(pipes[0]) && !pipe(pipes[1]));
    pthread_t other = start(take_turns, (void *)1);
    take_turns(0);
    join(other);
}

static void timeouts_run_their_length(void) {
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    struct timespec deadline, span = {0, 5 * MILLISECOND};
    long began = now();
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += (deadline.tv_nsec += span.tv_nsec) / 1000000000;
    deadline.tv_nsec %= 1000000000;
    pthread_mutex_lock(&lock);
    CHECK(pthread_cond_timedwait(&never, &lock, &deadline) == ETIMEDOUT);
    pthread_mutex_unlock(&lock);
    word = 1;
    FAILS(syscall(SYS_futex, &word, FUTEX_WAIT, 0, 0), EAGAIN);
    FAILS(syscall(SYS_futex, &word, FUTEX_WAIT, 1, &span), ETIMEDOUT);
    CHECK(nanosleep(&span, 0) == 0 && now() - began >= 3 * span.tv_nsec);
}

static void clocks_agree_with_and_without_the_vdso(void) {
    struct timespec first, second;
    struct timeval third;
    clock_gettime(CLOCK_REALTIME, &first);
    syscall(SYS_clock_gettime, CLOCK_REALTIME, &second);
    gettimeofday(&third, 0);
    long a = first.tv_sec * 1000000 + first.tv_nsec / 1000;
    long b = second.tv_sec * 1000000 + second.tv_nsec / 1000;
    CHECK(a <= b && b <= third.tv_sec * 1000000 + third.tv_usec && third.tv_usec < 1000000);
    CHECK(labs(time(0) - third.tv_sec) < 60 && first.tv_sec > 1700000000);
    clock_t used = clock();
    while (clock() == used) {
    }
    CHECK(clock_gettime(CLOCK_THREAD_CPUTIME_ID, &first) == 0 && sched_getcpu() >= 0);
}

static int from, to;

static void *wait_on_from(void *unused) {
    return (void *)syscall(SYS_futex, &from, FUTEX_WAIT, 0, 0);
}

static void waiters_move_between_words(void) {
    pthread_t waiter = start(wait_on_from, 0);
    while (syscall(SYS_futex, &from, FUTEX_CMP_REQUEUE, 0, 1, &to, 0) == 0)
        usleep(100);
    CHECK(syscall(SYS_futex, &from, FUTEX_WAKE, 1) == 0);
    int add_if_zero = FUTEX_OP(FUTEX_OP_ADD, 3, FUTEX_OP_CMP_EQ, 0);
    CHECK(syscall(SYS_futex, &from, FUTEX_WAKE_OP, 1, 1, &to, add_if_zero) == 1);
    CHECK(join(waiter) == 0 && to == 3);
}

static long futex(int *word, int operation, int value, long count, int *other, int last) {
    return syscall(SYS_futex, word, operation, value, count, other, last);
}

static void *wait_on(void *word) {
    return (void *)futex(word, FUTEX_WAIT, 0, 0, 0, 0);
}

// Moving a word's waiters to that same word counts them.
static pthread_t start_waiter(int *word, int waiting_then) {
    pthread_t waiter = start(wait_on, word);
    while (futex(word, FUTEX_CMP_REQUEUE, 0, 99, word, 0) < waiting_then)
        usleep(100);
    return waiter;
}

static void moved_waiters_queue_last_and_counts_are_checked(void) {
    int first = 0, second = 0;
    pthread_t moved = start_waiter(&first, 1), there = start_waiter(&second, 1);
    FAILS(futex(&first, FUTEX_CMP_REQUEUE, 1, 1, &second, 7), EAGAIN);
    FAILS(futex(&first, FUTEX_CMP_REQUEUE, -1, 1, &second, 0), EINVAL);
    FAILS(futex(&first, FUTEX_REQUEUE, 0, -1, &second, 0), EINVAL);
    FAILS(futex(&first, FUTEX_WAKE_BITSET, 1, 0, 0, 0), EINVAL);
    CHECK(futex(&first, FUTEX_REQUEUE, 0, 1, &second, 0) == 1);
    CHECK(futex(&second, FUTEX_WAKE, -1, 0, 0, 0) == 1 && join(there) == 0);
    int keep_zero = FUTEX_OP(FUTEX_OP_SET, 0, FUTEX_OP_CMP_EQ, 0);
    CHECK(futex(&first, FUTEX_WAKE_OP, 0, 0, &second, keep_zero) == 1 && join(moved) == 0);
}

static atomic_int turn, is_over;

// Waits only while the word is odd.
static void *wait_on_odd_values(void *unused) {
    struct timespec moment = {0, 1000};
    for (int round = 0; round < 1500; round++, turn++)
        CHECK(syscall(SYS_futex, &turn, FUTEX_WAIT, ++turn, &moment) == -1);
    is_over = 1;
    return 0;
}

static void a_comparison_and_its_wake_up_are_one_step(void) {
    pthread_t waiter = start(wait_on_odd_values, 0);
    while (!is_over)
        CHECK(futex((int *)&turn, FUTEX_CMP_REQUEUE, 1, 0, &to, turn & ~1) < 1);
    join(waiter);
}

static void *die_holding(void *mutex) {
    return (void *)(long)pthread_mutex_lock(mutex);
}

static void *sleep_for_ever(void *unused) {
    return (void *)(long)pause();
}

static void dead_threads_give_up_their_locks(void) {
    pthread_mutexattr_t kind;
    pthread_mutex_t robust;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&robust, &kind);
    CHECK(join(start(die_holding, &robust)) == 0 && pthread_mutex_lock(&robust) == EOWNERDEAD);
    pthread_mutex_unlock(&robust);
    pthread_t sleeper = start(sleep_for_ever, 0);
    usleep(1000);
    CHECK(pthread_cancel(sleeper) == 0 && join(sleeper) == PTHREAD_CANCELED);
    // The program's end must not wait for this one.
    start(sleep_for_ever, 0);
}

CASES(CASE(locks_exclude_and_storage_is_private),
      CASE(a_joiner_is_never_behind_and_threads_keep_coming), CASE(a_woken_thread_is_never_behind),
      CASE(timeouts_run_their_length), CASE(clocks_agree_with_and_without_the_vdso),
      CASE(waiters_move_between_words), CASE(moved_waiters_queue_last_and_counts_are_checked),
      CASE(a_comparison_and_its_wake_up_are_one_step), CASE(dead_threads_give_up_their_locks))

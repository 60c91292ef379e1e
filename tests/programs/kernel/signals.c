// Signals and the timers that send them behave as on Linux.
#include "check.h"

#include <immintrin.h>
#include <poll.h>
#include <sys/time.h>
#include <ucontext.h>

static atomic_int handled;
static siginfo_t last;
static int ends[2];

static void note(int number, siginfo_t *info, void *context) {
    last = *info;
    handled++;
}

static void tick_every(long microseconds) {
    struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    CHECK(setitimer(ITIMER_REAL, &timer, 0) == 0);
}

static void skip_instruction(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    registers[REG_RIP] += 2;
    registers[REG_RAX] = 77;
}

static void exceptions_become_signals(void) {
    volatile int zero = 0, ten = 10;
    CHECK(SIGNAL_OF(zero = ten / zero) == SIGFPE && last_fault.si_code == FPE_INTDIV);
    CHECK(SIGNAL_OF(__asm__ volatile("int3")) == SIGTRAP);
    CHECK(SIGNAL_OF(__asm__ volatile("hlt")) == SIGSEGV);
    CHECK(SIGNAL_OF(__asm__ volatile("out %al, $0xe0")) == SIGSEGV);
    CHECK(SIGNAL_OF(TOUCH(0xffff800000000000)) == SIGSEGV);
    CHECK(SIGNAL_OF(TOUCH(0x8000000000000000)) == SIGSEGV);
    long result = 0;
    handle(SIGILL, skip_instruction, 0);
    __asm__ volatile("ud2" : "+a"(result));
    CHECK(result == 77);
}

__attribute__((target("avx"))) static void clobber(int number, siginfo_t *info, void *context) {
    _mm256_zeroall();
    handled++;
}

__attribute__((target("avx"))) static void add_while_interrupted(void) {
    __m256d sum = _mm256_setzero_pd(), step = _mm256_set_pd(4, 3, 2, 1);
    double steps = 0;
    for (handled = 0; handled < 50; steps++)
        sum = _mm256_add_pd(sum, step);
    CHECK(sum[0] == steps && sum[3] == 4 * steps);
}

__attribute__((target("avx512f"))) static void wide_registers_survive(void) {
    long before[8] = {1, 2, 3, 4, 5, 6, 7, 8}, after[8];
    __asm__ volatile("vmovdqu64 %0, %%zmm31" : : "m"(before) : "xmm31");
    for (handled = 0; handled < 3;) {
    }
    __asm__ volatile("vmovdqu64 %%zmm31, %0" : "=m"(after));
    CHECK(!memcmp(before, after, sizeof after));
}

static void a_busy_loop_keeps_its_registers(void) {
    if (!__builtin_cpu_supports("avx"))
        return;
    handle(SIGALRM, clobber, 0);
    tick_every(200);
    add_while_interrupted();
    if (__builtin_cpu_supports("avx512f"))
        wide_registers_survive();
    // Signals now also land on the way into and out of the kernel.
    tick_every(100);
    for (long id = getpid(), calls = 0; calls < 3000; calls++)
        CHECK(syscall(SYS_getpid) == id);
    tick_every(0);
}

static void feed_pipe(int number, siginfo_t *info, void *context) {
    if (++handled == 3)
        CHECK(write(ends[1], "x", 1) == 1);
}

static void waits_end_or_restart(void) {
    char byte;
    struct timespec day = {86400, 0}, left;
    CHECK(pipe(ends) == 0);
    handle(SIGALRM, note, 0);
    tick_every(2000);
    FAILS(read(ends[0], &byte, 1), EINTR);
    FAILS(nanosleep(&day, &left), EINTR);
    CHECK(left.tv_sec > 86000);
    handled = 0;
    handle(SIGALRM, feed_pipe, SA_RESTART);
    CHECK(read(ends[0], &byte, 1) == 1 && handled >= 3);
    FAILS(poll(0, 0, -1), EINTR);
    tick_every(0);
    CHECK(alarm(100) == 0 && alarm(0) > 90);
}

static void masks_hold_signals_back(void) {
    sigset_t none, pending, set = block(SIGUSR1);
    sigemptyset(&none);
    handle(SIGUSR1, note, 0);
    handled = 0;
    CHECK(raise(SIGUSR1) == 0 && raise(SIGUSR1) == 0 && handled == 0);
    CHECK(sigpending(&pending) == 0 && sigismember(&pending, SIGUSR1));
    FAILS(sigsuspend(&none), EINTR);
    CHECK(handled == 1 && kill(getpid(), SIGUSR1) == 0 && handled == 1);
    FAILS(ppoll(0, 0, 0, &none), EINTR);
    CHECK(handled == 2 && last.si_pid == getpid() && last.si_code == SI_USER);
    FAILS(sigtimedwait(&set, 0, &(struct timespec){0, MILLISECOND}), EAGAIN);

    set = block(SIGRTMIN);
    for (int value = 0; value < 3; value++)
        CHECK(sigqueue(getpid(), SIGRTMIN, (union sigval){value}) == 0);
    for (int value = 0; value < 3; value++)
        CHECK(sigwaitinfo(&set, &last) == SIGRTMIN && last.si_value.sival_int == value);
}

static void *spin_until_handled(void *unused) {
    while (!handled) {
    }
    return 0;
}

static void *await(void *set) {
    return (void *)(long)sigwaitinfo(set, 0);
}

static void signals_find_their_thread(void) {
    handled = 0;
    handle(SIGUSR2, note, SA_RESETHAND);
    pthread_t thread = start(spin_until_handled, 0);
    sigset_t set = block(SIGUSR2);
    CHECK(kill(getpid(), SIGUSR2) == 0 && join(thread) == 0);
    CHECK(signal(SIGUSR2, SIG_DFL) == SIG_DFL);
    thread = start(await, &set);
    usleep(1000);
    CHECK(kill(getpid(), SIGUSR2) == 0 && (long)join(thread) == SIGUSR2);
}

static void on_expiry(union sigval value) {
    handled = value.sival_int;
}

static void timers_and_broken_pipes_signal(void) {
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_value = {9}};
    event.sigev_notify_function = on_expiry;
    long began = now();
    handled = 0;
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 3 * MILLISECOND}}, 0) == 0);
    while (handled != 9)
        usleep(500);
    CHECK(now() - began >= 3 * MILLISECOND && timer_delete(timer) == 0);
    handle(SIGPIPE, note, 0);
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0);
    FAILS(write(ends[1], "x", 1), EPIPE);
    CHECK(last.si_signo == SIGPIPE);
}

CASES(CASE(exceptions_become_signals), CASE(a_busy_loop_keeps_its_registers),
      CASE(waits_end_or_restart), CASE(masks_hold_signals_back), CASE(signals_find_their_thread),
      CASE(timers_and_broken_pipes_signal))

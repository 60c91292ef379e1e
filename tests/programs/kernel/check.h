// Shared by the programs that check the kernel under them. Each names its cases in a table, and
// runs the one that its first argument names, or else all.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define PAGE 4096L
#define MIB (1L << 20)
#define MILLISECOND 1000000L

#define CHECK(condition)                                                                   \
    do {                                                                                   \
        if (!(condition)) {                                                                \
            fprintf(stderr, "%s:%d: %s (errno %d)\n", __func__, __LINE__, #condition, errno); \
            exit(1);                                                                       \
        }                                                                                  \
    } while (0)
#define FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))

struct test_case {
    const char *name;
    void (*run)(void);
};
#define CASE(name) {#name, name}
#define CASES(...)                                                     \
    int main(int argc, char **argv) {                                  \
        struct test_case cases[] = {__VA_ARGS__, {0}};                 \
        for (struct test_case *each = cases; each->name; each++)       \
            if (argc < 2 || !strcmp(argv[1], each->name)) {            \
                each->run();                                           \
                printf("%s\n", each->name);                            \
            }                                                          \
        return 0;                                                      \
    }

static inline long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

static inline char *anonymous(long bytes, int protection) {
    char *memory = mmap(0, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static inline pthread_t start(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, 0, body, argument) == 0);
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

// Runs the statement in a new process, and gives its id.
#define CHILD(...)              \
    ({                          \
        fflush(stdout);         \
        pid_t started = fork(); \
        CHECK(started >= 0);    \
        if (!started) {         \
            __VA_ARGS__;        \
            _exit(0);           \
        }                       \
        started;                \
    })
#define IN_CHILD(...) CHECK(ending(CHILD(__VA_ARGS__)) == 0)

// Waits for a child, and returns its status.
static inline int ending(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) > 0);
    return status;
}

static inline void handle(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    CHECK(sigaction(number, &action, 0) == 0);
}

static inline sigset_t block(int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, 0) == 0);
    return set;
}

static __thread sigjmp_buf after_fault;
static __thread siginfo_t last_fault;

static inline void leave_fault(int number, siginfo_t *info, void *context) {
    last_fault = *info;
    siglongjmp(after_fault, number);
}

// The signal that the statement raises, or zero.
#define SIGNAL_OF(statement)                      \
    ({                                            \
        handle(SIGSEGV, leave_fault, SA_ONSTACK); \
        handle(SIGBUS, leave_fault, 0);           \
        handle(SIGFPE, leave_fault, 0);           \
        handle(SIGILL, leave_fault, 0);           \
        handle(SIGTRAP, leave_fault, 0);          \
        int raised = sigsetjmp(after_fault, 1);   \
        if (!raised) {                            \
            statement;                            \
        }                                         \
        raised;                                   \
    })
#define TOUCH(address) (void)*(volatile char *)(address)
#define POKE(address) *(volatile char *)(address) = 1

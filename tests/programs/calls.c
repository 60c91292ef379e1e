// Makes each of some system calls so often that it is rewritten and served in place, and checks
// that it still does all that it should. Prints "ok".
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

enum { OFTEN = 3000 };
static volatile sig_atomic_t handled, cleaned_up;
static int ends[2];

static void handle(int signal) {
    handled++;
    if (signal == SIGALRM)
        assert(write(ends[1], "a", 1) == 1);
}

static void *ask_ids(void *process) {
    pid_t own = gettid();
    for (int turn = 0; turn < OFTEN; turn++)
        assert(getpid() == (long)process && gettid() == own && syscall(SYS_gettid) == own);
    return (void *)(long)own;
}

static void clean_up(void *unused) { cleaned_up = !unused; }

static void *read_for_ever(void *unused) {
    char byte;
    pthread_cleanup_push(clean_up, NULL);
    while (read(ends[0], &byte, 1) == 1)
        assert(byte == 'b');
    pthread_cleanup_pop(0);
    return unused;
}

int main(void) {
    pthread_t threads[3];
    long process = getpid();
    for (int n = 0; n < 3; n++)
        pthread_create(&threads[n], NULL, ask_ids, (void *)process);
    for (int n = 0; n < 3; n++) {
        void *id;
        assert(!pthread_join(threads[n], &id) && (long)id != process);
    }
    if (!fork())
        _exit((long)ask_ids((void *)syscall(SYS_gettid)) == process);
    int status;
    assert(wait(&status) > 0 && status == 0);

    struct stat found;
    struct sigaction action = {.sa_handler = handle, .sa_flags = SA_RESTART};
    assert(!pipe(ends) && !sigaction(SIGUSR1, &action, NULL) && !sigaction(SIGALRM, &action, NULL));
    for (int turn = 0; turn < OFTEN; turn++) {
        char byte = turn;
        assert(!stat("/usr", &found) && S_ISDIR(found.st_mode));
        assert(stat("/usr/no such file", &found) == -1 && errno == ENOENT);
        assert(write(ends[1], &byte, 1) == 1 && read(ends[0], &byte, 1) == 1 && byte == (char)turn);
        if (turn % 8 == 0)
            assert(!kill(process, SIGUSR1) && handled == turn / 8 + 1);
    }

    // A call that waits starts again after a handler.
    char byte;
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 2000}, NULL);
    assert(read(ends[0], &byte, 1) == 1 && byte == 'a');

    // A cancelled thread is unwound from its call.
    pthread_create(&threads[0], NULL, read_for_ever, NULL);
    for (int turn = 0; turn < OFTEN; turn++)
        assert(write(ends[1], "b", 1) == 1);
    usleep(100000);
    assert(!pthread_cancel(threads[0]) && !pthread_join(threads[0], NULL) && cleaned_up);
    puts("ok");
}

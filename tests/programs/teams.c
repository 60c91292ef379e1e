// Four threads that each chase pointers in memory of their own. The first two's is touched first.
//
//   teams fixed|shared|barriers|helpers|locked|serial
//
// fixed     Each has the same number of steps.
// shared    They take steps from a common counter until none is left.
// barriers  They meet after each step, in which one of them chases in the last one's memory.
// helpers   The last two have a third of the steps that the first two have.
// locked    As `fixed`, with each step under one mutex.
// serial    The main thread chases alone first. The four then step on the spot, and miss no cache.

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { THREADS = 4, LINES = 1 << 16, STEPS = 600, LOADS = 500 };

static const char *mode;
static uint64_t *memories[THREADS];
static atomic_int taken;
static pthread_barrier_t barrier;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static int is(const char *name) { return strcmp(mode, name) == 0; }

static uint64_t step(const volatile uint64_t *words, uint64_t state) {
    for (int load = 0; load < LOADS; load++) {
        state = state * 6364136223846793005 + 1442695040888963407;
        state += words[(state >> 48) * 8];
    }
    return state;
}

static void *step_on_the_spot(void *argument) {
    for (volatile uint64_t state = 0; state < 200 * STEPS * LOADS; state++)
        ;
    return argument;
}

static void *work(void *argument) {
    uint64_t own = (uint64_t)argument, state = own;
    uint64_t steps = is("helpers") && own >= 2 ? STEPS / 3 : STEPS;
    for (uint64_t done = 0; is("shared") ? taken++ < THREADS * STEPS : done < steps; done++) {
        uint64_t whose = !is("barriers") ? own : done % THREADS == own ? THREADS - 1 : 0;
        if (is("locked"))
            pthread_mutex_lock(&mutex);
        state = step(memories[whose], state);
        if (is("locked"))
            pthread_mutex_unlock(&mutex);
        if (is("barriers"))
            pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc < 2)
        return 2;
    mode = argv[1];
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (int own = 0; own < THREADS; own++) {
        volatile uint64_t *words = memories[own] = malloc(LINES * 64);
        for (int line = 0; line < LINES; line++)
            words[line * 8] = 0;
    }
    if (is("serial"))
        work(0);
    for (uint64_t own = 0; own < THREADS; own++)
        pthread_create(&threads[own], NULL, is("serial") ? step_on_the_spot : work, (void *)own);
    for (int own = 0; own < THREADS; own++)
        pthread_join(threads[own], NULL);
    return 0;
}

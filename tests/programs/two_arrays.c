// One array is streamed and another of the same size is chased, in turns.
//
//   two_arrays MEBIBYTES ROUNDS

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { WORDS_A_LINE = 8, STEPS_A_ROUND = 200000 };

__attribute__((noinline)) static uint64_t stream(const uint64_t *words, size_t count) {
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += words[i];
    return sum;
}

__attribute__((noinline)) static uint64_t chase(const uint64_t *words, uint64_t at) {
    for (int step = 0; step < STEPS_A_ROUND; step++)
        at = words[at];
    return at;
}

int main(int argc, char **argv) {
    if (argc != 3)
        return 2;
    size_t bytes = strtoul(argv[1], NULL, 10) << 20, count = bytes / 8, lines = count / WORDS_A_LINE;
    uint64_t *streamed = malloc(bytes);
    uint64_t *chased = malloc(bytes); // The test looks for this line.
    for (size_t i = 0; i < count; i++)
        streamed[i] = i;
    // With a power of two of lines, this step goes through them all.
    for (size_t line = 0; line < lines; line++)
        chased[line * WORDS_A_LINE] = (line * 1664525 + 1013904223) % lines * WORDS_A_LINE;

    uint64_t sum = 0, at = 0;
    for (int round = atoi(argv[2]); round > 0; round--) {
        streamed[round] = at;
        sum += stream(streamed, count);
        at = chase(chased, at);
    }
    printf("%lu %lu\n", sum, at);
    return 0;
}

// search_index FILE read|copy|map SECONDS: looks up random places in a file for so long. It first
// reads the file into its own memory, or copies it there from a mapping, or only maps it.

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static unsigned char *load(int file, size_t size, const char *way) {
    if (!strcmp(way, "read")) {
        unsigned char *own = malloc(size);
        return read(file, own, size) == (ssize_t)size ? own : NULL;
    }
    unsigned char *mapped = mmap(NULL, size, PROT_READ, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) return NULL;
    return strcmp(way, "copy") ? mapped : memcpy(malloc(size), mapped, size);
}

int main(int count, char **words) {
    if (count != 4) return 2;
    int file = open(words[1], O_RDONLY);
    off_t size = lseek(file, 0, SEEK_END);
    if (size <= 0 || lseek(file, 0, SEEK_SET)) return 1;
    const unsigned char *index = load(file, size, words[2]);
    if (!index) return 1;
    unsigned long key = 1;
    for (double end = now() + atof(words[3]); now() < end;)
        for (int step = 0; step < 10000; step++)
            key = key * 6364136223846793005 + 1442695040888963407 + index[(key >> 24) % size];
    printf("%lu\n", key);
}

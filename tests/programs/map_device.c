// Stores to a DAX device through one mapping, and loads that through another.
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>

#define HUGE_PAGE (2 << 20)

int main(int argc, char **argv) {
    int device = argc == 2 ? open(argv[1], O_RDWR) : -1;
    volatile char *first = mmap(NULL, HUGE_PAGE, PROT_WRITE, MAP_SHARED, device, 0);
    volatile char *second = mmap(NULL, HUGE_PAGE, PROT_READ, MAP_SHARED, device, 0);
    if (first == MAP_FAILED || second == MAP_FAILED) {
        perror("mapping the device");
        return 1;
    }
    first[HUGE_PAGE - 1] = 42;
    return second[HUGE_PAGE - 1] != 42;
}

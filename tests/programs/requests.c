// `serve` reads the next page of 16 MiB for each request. `drive` reports the median round trip.
#include "kernel/check.h"
#include <arpa/inet.h>

enum { BYTES = 16 * MIB, REQUESTS = 501, PORT = 80 };

static void serve(int listener, struct sockaddr_in address) {
    volatile char *data = memset(anonymous(BYTES, PROT_READ | PROT_WRITE), 1, BYTES);
    CHECK(bind(listener, (void *)&address, sizeof address) == 0 && listen(listener, 1) == 0);
    int client = accept(listener, 0, 0);
    char byte;
    for (long at = 0; read(client, &byte, 1) == 1; at += PAGE) {
        byte = data[at % BYTES];
        CHECK(write(client, &byte, 1) == 1);
    }
    pause();
}

static int ascending(const void *a, const void *b) { return (*(long *)a > *(long *)b) - (*(long *)a < *(long *)b); }

static void drive(int server, struct sockaddr_in address) {
    FILE *metrics = fopen(getenv("TIERVM_METRICS"), "w");
    memset(anonymous(BYTES, PROT_READ | PROT_WRITE), 1, BYTES);
    CHECK(connect(server, (void *)&address, sizeof address) == 0);
    CHECK(fputs("warm\n", metrics) >= 0 && fflush(metrics) == 0);
    long times[REQUESTS];
    for (int request = 0; request < REQUESTS; request++) {
        char byte = 0;
        long sent = now();
        CHECK(write(server, &byte, 1) == 1 && read(server, &byte, 1) == 1 && byte == 1);
        times[request] = now() - sent;
    }
    qsort(times, REQUESTS, sizeof *times, ascending);
    fprintf(metrics, "median_ns %ld\n", times[REQUESTS / 2]);
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {AF_INET, htons(PORT), {htonl(INADDR_LOOPBACK)}};
    CHECK(argc == 2);
    (strcmp(argv[1], "serve") ? drive : serve)(socket(AF_INET, SOCK_STREAM, 0), address);
}

// TCP between a program's own processes, on ports that nobody has named.
#include "check.h"
#include <arpa/inet.h>
#include <net/if.h>
#include <sys/ioctl.h>

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){AF_INET, port, {htonl(INADDR_LOOPBACK)}};
}

static struct sockaddr_in name_of(int socket, int (*ask)(int, __SOCKADDR_ARG, socklen_t *)) {
    struct sockaddr_in name;
    socklen_t length = sizeof name;
    CHECK(ask(socket, (struct sockaddr *)&name, &length) == 0 && length == sizeof name);
    return name;
}

static void any_free_port_serves_a_child(void) {
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(listen(listener, 1) == 0);
    struct sockaddr_in server = loopback(name_of(listener, getsockname).sin_port), any = loopback(0), claimed;
    FAILS(bind(socket(AF_INET, SOCK_STREAM, 0), (void *)&server, sizeof server), EADDRINUSE);
    IN_CHILD({
        int client = socket(AF_INET, SOCK_STREAM, 0);
        CHECK(bind(client, (void *)&any, sizeof any) == 0);
        CHECK(connect(client, (void *)&server, sizeof server) == 0);
        struct sockaddr_in own = name_of(client, getsockname), peer = name_of(client, getpeername);
        CHECK(!memcmp(&peer, &server, sizeof peer) && write(client, &own, sizeof own) == sizeof own);
    });
    int accepted = accept(listener, 0, 0);
    struct sockaddr_in peer = name_of(accepted, getpeername);
    CHECK(read(accepted, &claimed, sizeof claimed) == sizeof claimed && !memcmp(&peer, &claimed, sizeof peer));
    CHECK(peer.sin_addr.s_addr == htonl(INADDR_LOOPBACK) && close(listener) == 0);
    FAILS(connect(socket(AF_INET, SOCK_STREAM, 0), (void *)&server, sizeof server), ECONNREFUSED);
}

static void the_loopback_interface_is_listed(void) {
    struct ifreq found[64];
    struct ifconf list = {sizeof found, {.ifcu_req = found}};
    int asker = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(ioctl(asker, SIOCGIFCONF, &list) == 0 && list.ifc_len >= (int)sizeof *found);
    CHECK(!strcmp(found->ifr_name, "lo") && if_nametoindex("lo") == 1 && !if_nametoindex("lost"));
    CHECK(((struct sockaddr_in *)&found->ifr_addr)->sin_addr.s_addr == htonl(INADDR_LOOPBACK));
    CHECK(ioctl(asker, SIOCGIFFLAGS, found) == 0 && found->ifr_flags & IFF_LOOPBACK);
}

CASES(CASE(any_free_port_serves_a_child), CASE(the_loopback_interface_is_listed))

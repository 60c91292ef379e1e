// Runs only in a guest. Beside the current folder the test has made `secret/key`, which must stay
// out of reach, and the share `shared`, in which it listens on `socket`. The current folder holds
// `input`. The test also listens on $CLOSED_PORT, which the guest was not given.
#include "check.h"

#include <arpa/inet.h>
#include <dirent.h>
#include <sys/un.h>

static char *path(const char *format, const char *part) {
    char *text;
    CHECK(asprintf(&text, format, part) > 0);
    return text;
}

static void other_files_are_out_of_reach(void) {
    char *key = path("%s/../secret/key", getcwd(0, 0));
    CHECK(access("input", R_OK) == 0);
    FAILS(open(key, O_RDONLY), ENOENT);
    FAILS(open("../shared/../secret/key", O_RDONLY), ENOENT);
    FAILS(openat(open("../shared", O_PATH), "../secret/key", O_RDONLY), ENOENT);
    FAILS(open(path("/proc/self/root%s", key), O_RDONLY), ENOENT);
    FAILS(open("/proc/self/cwd/../secret/key", O_RDONLY), ENOENT);
    CHECK(dup2(open(".", O_RDONLY), 50) == 50 && access("/proc/self/fd/50/input", R_OK) == 0);
    FAILS(open("/proc/self/fd/50/../secret/key", O_RDONLY), ENOENT);
    FAILS(access("/proc/self/mem", F_OK), ENOENT);

    CHECK(!symlink(key, "../shared/absolute") && !symlink("../secret", "../shared/relative"));
    FAILS(open("../shared/absolute", O_RDWR | O_CREAT, 0600), ENOENT);
    FAILS(open("../shared/relative/key", O_RDONLY), ENOENT);
    FAILS(chmod("../shared/absolute", 0), ENOENT);
    int link = open("../shared/absolute", O_PATH | O_NOFOLLOW);
    CHECK(dup2(link, 51) == 51 && open("/proc/self/fd/51", O_RDONLY) == -1);
    DIR *parent = opendir("..");
    for (struct dirent *entry; (entry = readdir(parent));)
        CHECK(strcmp(entry->d_name, "secret"));
}

static atomic_int is_over;

static void *swap_folder_and_link(void *unused) {
    while (!is_over)
        CHECK(renameat2(AT_FDCWD, "../shared/a", AT_FDCWD, "../shared/b", RENAME_EXCHANGE) == 0);
    return 0;
}

static void a_race_with_rename_does_not_escape(void) {
    CHECK(mkdir("../shared/a", 0755) == 0 && symlink("../secret", "../shared/b") == 0);
    pthread_t swapper = start(swap_folder_and_link, 0);
    for (int attempt = 0; attempt < 3000; attempt++)
        CHECK(open("../shared/a/key", O_RDONLY) == -1);
    is_over = 1;
    join(swapper);
}

static void the_current_folder_is_read_only(void) {
    FAILS(open("input", O_WRONLY), EROFS);
    FAILS(open("input", O_RDONLY | O_TRUNC), EROFS);
    FAILS(open("new", O_RDONLY | O_CREAT, 0600), EROFS);
    FAILS(open(".", O_RDWR | O_TMPFILE, 0600), EROFS);
    FAILS(unlink("input"), EROFS);
    FAILS(mkdir("folder", 0700), EROFS);
    FAILS(truncate("input", 0), EROFS);
    FAILS(rename("input", "../shared/moved"), EROFS);
    FAILS(link("input", "../shared/linked"), EXDEV);
    CHECK(symlink("../work/input", "../shared/to-input") == 0);
    FAILS(open("../shared/to-input", O_WRONLY), EROFS);
    CHECK(dup2(open("input", O_RDONLY), 52) == 52);
    FAILS(fchmod(52, 0), EROFS);
    FAILS(futimens(52, 0), EROFS);
    FAILS(chmod("/proc/self/fd/52", 0), EROFS);
    FAILS(open("/proc/self/fd/52", O_RDWR), EACCES);
    FAILS(linkat(52, "", AT_FDCWD, "../shared/linked", AT_EMPTY_PATH), EXDEV);
}

static void shares_take_only_plain_files(void) {
    struct stat status;
    int file = open("../shared/made", O_WRONLY | O_CREAT, 06755);
    CHECK(write(file, "made", 4) == 4 && fchmod(file, 06755) == 0);
    CHECK(fstat(file, &status) == 0 && (status.st_mode & 07777) == 0755);
    FAILS(mknod("../shared/device", S_IFCHR | 0600, 0), EPERM);
    FAILS(rename("../shared", "/tmp/taken"), EBUSY);
}

static void other_sockets_are_out_of_reach(void) {
    struct sockaddr_in tcp = {AF_INET, htons(atoi(getenv("CLOSED_PORT"))), {htonl(INADDR_LOOPBACK)}};
    struct sockaddr_un local = {AF_UNIX, "../shared/socket"};
    int stream = socket(AF_INET, SOCK_STREAM, 0);
    FAILS(connect(stream, (void *)&tcp, sizeof tcp), ECONNREFUSED);
    CHECK(sendto(stream, "x", 1, MSG_FASTOPEN | MSG_NOSIGNAL, (void *)&tcp, sizeof tcp) == -1);
    FAILS(connect(socket(AF_INET, SOCK_DGRAM, 0), (void *)&tcp, sizeof tcp), ENETUNREACH);
    FAILS(bind(socket(AF_INET, SOCK_DGRAM, 0), (void *)&tcp, sizeof tcp), EACCES);
    FAILS(connect(socket(AF_UNIX, SOCK_STREAM, 0), (void *)&local, sizeof local), ECONNREFUSED);
    FAILS(socket(AF_INET, SOCK_DGRAM, IPPROTO_ICMP), EPROTONOSUPPORT);
    FAILS(socket(AF_NETLINK, SOCK_RAW, 0), EAFNOSUPPORT);
}

static void other_processes_are_out_of_reach(void) {
    FAILS(kill(atoi(getenv("TEST_PID")), 0), ESRCH);
    FAILS(access(path("/proc/%s", getenv("TEST_PID")), F_OK), ENOENT);
}

CASES(CASE(other_files_are_out_of_reach), CASE(a_race_with_rename_does_not_escape),
      CASE(the_current_folder_is_read_only), CASE(shares_take_only_plain_files),
      CASE(other_sockets_are_out_of_reach), CASE(other_processes_are_out_of_reach))

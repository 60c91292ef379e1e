// What processes share: memory, locks, semaphores and descriptors.
#include "check.h"

#include <sys/inotify.h>
#include <sys/sem.h>
#include <sys/uio.h>
#include <sys/shm.h>
#include <sys/socket.h>

#define READ_WRITE (PROT_READ | PROT_WRITE)

static void a_mutex_in_shared_memory_excludes(void) {
    struct { pthread_mutex_t lock; long count; } *shared =
        mmap(0, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
    CHECK(pthread_mutex_init(&shared->lock, &kind) == 0);
    for (int child = 0; child < 3; child++)
        CHILD(for (int round = 0; round < 50; round++) {
            CHECK(pthread_mutex_lock(&shared->lock) == 0);
            long count = shared->count;
            usleep(20);
            shared->count = count + 1;
            CHECK(pthread_mutex_unlock(&shared->lock) == 0);
        });
    CHECK(ending(-1) == 0 && ending(-1) == 0 && ending(-1) == 0 && shared->count == 150);
    IN_CHILD(pthread_mutex_lock(&shared->lock));
    CHECK(pthread_mutex_lock(&shared->lock) == EOWNERDEAD);
}

static void posix_shared_memory_outlasts_its_users(void) {
    char name[32], found[4];
    long bytes = 8 * MIB;
    sprintf(name, "/tiervm-test-%d", getpid());
    IN_CHILD({
        int file = shm_open(name, O_CREAT | O_EXCL | O_RDWR, 0600);
        CHECK(ftruncate(file, bytes) == 0 && pwrite(file, "abcd", 4, PAGE - 2) == 4);
        char *memory = mmap(0, bytes, READ_WRITE, MAP_SHARED, file, 0);
        CHECK(!memcmp(memory + PAGE - 2, "abcd", 4));
        memset(memory + 2 * PAGE, 'x', bytes - 2 * PAGE);
    });
    int file = shm_open(name, O_RDWR, 0);
    CHECK(shm_unlink(name) == 0 && pread(file, found, 4, bytes - 2) == 2 && found[1] == 'x');
    char *shared = mmap(0, bytes, READ_WRITE, MAP_SHARED, file, 0);
    char *copy = mmap(0, bytes, READ_WRITE, MAP_PRIVATE, file, 0);
    for (long at = 2 * PAGE; at < bytes; at += PAGE) CHECK(shared[at] == 'x');
    CHECK(copy[PAGE]++ == 'c' && shared[PAGE] == 'c');
    CHECK(madvise(shared + 2 * PAGE, PAGE, MADV_DONTNEED) == 0 && shared[2 * PAGE] == 'x');
    CHECK(madvise(shared + 2 * PAGE, PAGE, MADV_REMOVE) == 0 && shared[2 * PAGE] == 0);
    CHECK(ftruncate(file, PAGE + 1) == 0 && ftruncate(file, bytes) == 0);
    CHECK(shared[PAGE] == 'c' && shared[PAGE + 1] == 0 && shared[3 * PAGE] == 0);
}

static void system_v_memory_goes_with_its_last_mapping(void) {
    struct shmid_ds facts;
    int id = shmget(IPC_PRIVATE, MIB, 0600);
    char *memory = shmat(id, 0, 0);
    CHECK(memory != (void *)-1 && shmctl(id, IPC_RMID, 0) == 0);
    IN_CHILD({
        char *again = shmat(id, 0, SHM_RDONLY);
        memory[MIB - 1] = 5;
        CHECK(again[MIB - 1] == 5 && SIGNAL_OF(POKE(again)) == SIGSEGV);
        CHECK(shmctl(id, IPC_STAT, &facts) == 0 && facts.shm_nattch == 3 && facts.shm_segsz == MIB);
    });
    CHECK(memory[MIB - 1] == 5 && shmdt(memory) == 0);
    FAILS(shmdt(memory), EINVAL);
    FAILS(shmctl(id, IPC_STAT, &facts), EINVAL);
}

static void semaphores_wait_and_are_undone(void) {
    int id = semget(IPC_PRIVATE, 2, 0600);
    struct sembuf both[] = {{0, -1, 0}, {1, -1, IPC_NOWAIT}};
    CHECK(semctl(id, 0, SETVAL, 1) == 0);
    FAILS(semop(id, both, 2), EAGAIN);
    CHECK(semctl(id, 0, GETVAL) == 1);
    both[1].sem_flg = 0;
    FAILS(semtimedop(id, both, 2, &(struct timespec){.tv_nsec = MILLISECOND}), EAGAIN);
    pid_t child = CHILD({ usleep(2000); CHECK(semop(id, &(struct sembuf){1, 2, 0}, 1) == 0); });
    CHECK(semop(id, both, 2) == 0 && ending(child) == 0);
    IN_CHILD(CHECK(semop(id, &(struct sembuf){1, -1, SEM_UNDO}, 1) == 0));
    CHECK(semctl(id, 1, GETVAL) == 1 && semctl(id, 0, IPC_RMID) == 0);
}

static void record_locks_belong_to_processes(void) {
    struct flock lock = {.l_type = F_WRLCK, .l_len = 10};
    int file = open("locked", O_CREAT | O_RDWR, 0600), other = open("locked", O_RDWR);
    CHECK(fcntl(file, F_SETLK, &lock) == 0 && fcntl(other, F_SETLK, &lock) == 0);
    IN_CHILD({
        FAILS(fcntl(file, F_SETLK, &lock), EAGAIN);
        CHECK(fcntl(file, F_GETLK, &lock) == 0 && lock.l_type == F_WRLCK);
    });
    pid_t child = CHILD(CHECK(fcntl(file, F_SETLKW, &lock) == 0));
    CHECK(close(other) == 0 && ending(child) == 0 && fcntl(file, F_SETLK, &lock) == 0);
}

static struct msghdr with_room_for_a_file(void) {
    static _Alignas(8) char control[CMSG_SPACE(sizeof(int))], byte;
    static struct iovec data = {&byte, 1};
    return (struct msghdr){0, 0, &data, 1, control, sizeof control};
}

static void send_file(int socket, int file) {
    struct msghdr message = with_room_for_a_file();
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof file), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &file, sizeof file);
    CHECK(sendmsg(socket, &message, 0) == 1 && close(file) == 0);
}

static void descriptors_pass_between_processes(void) {
    int sockets[2], ends[2], file;
    char byte;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    IN_CHILD({
        CHECK(pipe(ends) == 0 && write(ends[1], "x", 1) == 1);
        send_file(sockets[0], ends[0]);
    });
    struct msghdr message = with_room_for_a_file();
    CHECK(recvmsg(sockets[1], &message, 0) == 1 && CMSG_FIRSTHDR(&message)->cmsg_type == SCM_RIGHTS);
    memcpy(&file, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof file);
    CHECK(read(file, &byte, 1) == 1 && byte == 'x' && read(file, &byte, 1) == 0);
    // One that is never received is closed with the socket.
    CHECK(pipe(ends) == 0);
    send_file(sockets[0], ends[1]);
    CHECK(close(sockets[1]) == 0 && read(ends[0], &byte, 1) == 0);
}

static void a_watcher_sees_what_another_process_splices(void) {
    struct { struct inotify_event head; char name[256]; } event;
    int watcher = inotify_init(), watch = inotify_add_watch(watcher, ".", IN_CLOSE_WRITE | IN_CREATE);
    IN_CHILD({
        int ends[2], file = open("spliced", O_CREAT | O_RDWR, 0600);
        loff_t at = 1;
        CHECK(pipe(ends) == 0 && write(ends[1], "abc", 3) == 3);
        CHECK(splice(ends[0], 0, file, 0, 9, 0) == 3 && splice(file, &at, ends[1], 0, 9, 0) == 2);
        CHECK(at == 3 && read(ends[0], event.name, 9) == 2 && event.name[0] == 'b');
    });
    CHECK(read(watcher, &event, sizeof event) > 0 && event.head.wd == watch);
    CHECK(event.head.mask == IN_CREATE && !strcmp(event.name, "spliced"));
}

static int says(const char *format, pid_t process, const char *wanted) {
    char path[64], text[2048] = {0};
    sprintf(path, format, process);
    int file = open(path, O_RDONLY);
    CHECK(read(file, text, sizeof text - 1) > 0 && close(file) == 0);
    return strstr(text, wanted) != 0;
}

static void a_sleeping_child_can_be_looked_into(void) {
    static long word = 1;
    long copy = 0;
    int set = semget(IPC_PRIVATE, 1, 0600);
    pid_t child = CHILD({
        word = 2;
        CHECK(semop(set, &(struct sembuf){0, -1, 0}, 1) == 0 && word == 3);
    });
    while (semctl(set, 0, GETNCNT) != 1 || !says("/proc/%d/stat", child, ") S "))
        usleep(1000);
    CHECK(semctl(set, 0, GETZCNT) == 0 && says("/proc/%d/smaps_rollup", child, "Shared_Dirty:"));
    struct iovec own = {&copy, sizeof copy}, theirs = {&word, sizeof word};
    CHECK(process_vm_readv(child, &own, 1, &theirs, 1, 0) == sizeof word && copy++ == 2);
    CHECK(process_vm_writev(child, &own, 1, &theirs, 1, 0) == sizeof word && word == 1);
    CHECK(semctl(set, 0, SETVAL, 1) == 0 && ending(child) == 0 && semctl(set, 0, IPC_RMID) == 0);
}

CASES(CASE(a_mutex_in_shared_memory_excludes), CASE(posix_shared_memory_outlasts_its_users),
      CASE(system_v_memory_goes_with_its_last_mapping), CASE(semaphores_wait_and_are_undone),
      CASE(record_locks_belong_to_processes), CASE(descriptors_pass_between_processes),
      CASE(a_watcher_sees_what_another_process_splices), CASE(a_sleeping_child_can_be_looked_into))

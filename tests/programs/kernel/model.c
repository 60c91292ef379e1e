// model SEED STEPS LANE: random operations on memory and files, each checked against a model.
//
// The file "common" has several writers at once. Each owns the bytes of one lane, and in the end
// saves what they should hold as "common.LANE".
#include "check.h"

#define RW (PROT_READ | PROT_WRITE)
#define LANES 3
#define FILE_PAGES 256
#define FILE_BYTES (FILE_PAGES * PAGE)
#define HEAP_BYTES (8 * MIB)
#define LONGEST (12 * PAGE)

struct file {
    int descriptor, is_common;
    long size;
    // The model is shared with children, like the file.
    char *shared, *model;
    // A private page shows the file until it is written.
    char *private, *private_model, is_copied[FILE_PAGES];
};

static uint64_t state;
static int lane, is_child;
static char *heap, *heap_model, buffer[FILE_BYTES];
static struct file files[3];

static long below(long count) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (state >> 33) % count;
}

struct span {
    long start, length;
};

static struct span bytes_of(long size) {
    long start = below(size), most = below(3) ? 1 + below(200) : 1 + below(LONGEST);
    return (struct span){start, most < size - start ? most : size - start};
}

static struct span pages_of(long size) {
    long pages = (size + PAGE - 1) / PAGE, first = below(pages), most = 1 + below(below(8) ? 16 : pages);
    return (struct span){first * PAGE, (most < pages - first ? most : pages - first) * PAGE};
}

// Lanes take turns by the byte in some pages, and by longer runs in the others.
static int owns(struct file *file, long at) {
    return !file->is_common || (at / PAGE % 2 ? at : at / 700) % LANES == lane;
}

static void fill(char *into, long length) {
    int is_zeros = !below(6);
    for (long at = 0; at < length; at++)
        into[at] = is_zeros ? 0 : below(4) ? 'a' + at % 3 : below(256);
}

static void compare(struct file *file, char *found, char *expected, struct span span) {
    for (long at = 0; at < span.length; at++)
        if (owns(file, span.start + at) && found[at] != expected[span.start + at]) {
            fprintf(stderr, "file %ld, byte %ld: %d, not %d\n", file - files, span.start + at,
                    found[at], expected[span.start + at]);
            exit(1);
        }
}

static char *map(struct file *file, char *at, int flags, struct span span) {
    char *memory = mmap(at, span.length, RW, flags | (at ? MAP_FIXED : 0), file->descriptor, span.start);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static void check_private(struct file *file, struct span span) {
    for (long at = span.start, end = at + span.length, next; at < end; at = next) {
        next = (at / PAGE + 1) * PAGE < end ? (at / PAGE + 1) * PAGE : end;
        char *expected = file->is_copied[at / PAGE] ? file->private_model : file->model;
        compare(file, file->private + at, expected, (struct span){at, next - at});
    }
}

static void store_privately(struct file *file, long at) {
    long page = at / PAGE * PAGE;
    if (!file->is_copied[at / PAGE])
        memcpy(file->private_model + page, file->model + page, PAGE);
    file->is_copied[at / PAGE] = 1;
    file->private[at] = file->private_model[at] = below(256);
}

static void resize(struct file *file, long size) {
    CHECK(ftruncate(file->descriptor, size) == 0);
    memset(file->model + size, 0, FILE_BYTES - size);
    long kept = (size + PAGE - 1) / PAGE;
    memset(file->is_copied + kept, 0, FILE_PAGES - kept);
    file->size = size;
    if (kept < FILE_PAGES)
        CHECK(SIGNAL_OF(TOUCH((below(2) ? file->shared : file->private) + kept * PAGE)) == SIGBUS);
}

static int harmless_advice(void) {
    return (int[]){MADV_PAGEOUT, MADV_WILLNEED, MADV_COLD, MADV_POPULATE_READ}[below(4)];
}

static void use_file(struct file *file) {
    struct span span = bytes_of(file->size), pages = pages_of(file->size);
    long start = span.start, end = start + span.length;
    switch (below(20)) {
    case 0 ... 4:
        fill(buffer, span.length);
        for (long at = start; at < end; at++)
            if (owns(file, at))
                file->shared[at] = file->model[at] = buffer[at - start];
        break;
    case 5 ... 6:
        for (span.length = 0; start + span.length < end && owns(file, start + span.length);)
            span.length++;
        fill(file->model + start, span.length);
        CHECK(pwrite(file->descriptor, file->model + start, span.length, start) == span.length);
        break;
    case 7 ... 8:
        compare(file, file->shared + start, file->model, span);
        break;
    case 9 ... 10:
        CHECK(pread(file->descriptor, buffer, span.length, start) == span.length);
        compare(file, buffer, file->model, span);
        break;
    case 11 ... 12:
        check_private(file, span);
        break;
    case 13:
        store_privately(file, start);
        break;
    case 14:
        CHECK(msync(file->shared + pages.start, pages.length, MS_ASYNC) == 0);
        break;
    case 15:
        if (below(2))
            map(file, file->shared + pages.start, MAP_SHARED, pages);
        else
            CHECK(madvise(file->shared + pages.start, pages.length, MADV_DONTNEED) == 0);
        break;
    case 16:
        CHECK(madvise(file->private + pages.start, pages.length, MADV_DONTNEED) == 0);
        memset(file->is_copied + pages.start / PAGE, 0, pages.length / PAGE);
        break;
    case 17:
        CHECK(madvise((below(2) ? file->shared : file->private) + pages.start, pages.length, harmless_advice()) == 0);
        CHECK(!posix_fadvise(file->descriptor, start, span.length, below(2) ? POSIX_FADV_DONTNEED : POSIX_FADV_WILLNEED));
        break;
    case 18:
        if (file->is_common)
            break;
        if (below(2))
            CHECK(madvise(file->shared + (span = pages).start, pages.length, MADV_REMOVE) == 0);
        else
            CHECK(fallocate(file->descriptor, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, start, span.length) == 0);
        memset(file->model + span.start, 0, span.length);
        break;
    default:
        if (!file->is_common && !is_child && !below(4))
            resize(file, FILE_BYTES / 2 + below(FILE_BYTES / 2 + 1));
    }
}

static void use_heap(void) {
    struct span span = bytes_of(HEAP_BYTES), pages = pages_of(HEAP_BYTES);
    switch (below(12)) {
    case 0 ... 3:
        fill(heap_model + span.start, span.length);
        memcpy(heap + span.start, heap_model + span.start, span.length);
        break;
    case 4 ... 7:
        CHECK(!memcmp(heap + span.start, heap_model + span.start, span.length));
        break;
    case 8:
        if (below(2))
            CHECK(madvise(heap + pages.start, pages.length, MADV_DONTNEED) == 0);
        else
            CHECK(mmap(heap + pages.start, pages.length, RW, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) != MAP_FAILED);
        memset(heap_model + pages.start, 0, pages.length);
        break;
    case 9:
        CHECK(mprotect(heap + pages.start, pages.length, PROT_NONE) == 0);
        CHECK(SIGNAL_OF(TOUCH(heap + pages.start)) == SIGSEGV);
        CHECK(mprotect(heap + pages.start, pages.length, RW) == 0);
        break;
    case 10:
        CHECK(madvise(heap + pages.start, pages.length, harmless_advice()) == 0);
        break;
    default:
        // The kernel's own reads and writes.
        static int ends[2];
        static pid_t owner;
        if (owner != getpid() && (owner = getpid()))
            CHECK(pipe(ends) == 0);
        long length = span.length < PAGE ? span.length : PAGE, to = below(HEAP_BYTES - length);
        CHECK(write(ends[1], heap + span.start, length) == length && read(ends[0], heap + to, length) == length);
        memmove(heap_model + to, heap_model + span.start, length);
    }
}

static void check_all(void) {
    CHECK(!memcmp(heap, heap_model, HEAP_BYTES));
    for (struct file *file = files; file < files + 3; file++) {
        struct span all = {0, file->size};
        compare(file, file->shared, file->model, all);
        CHECK(pread(file->descriptor, buffer, FILE_BYTES, 0) == file->size);
        compare(file, buffer, file->model, all);
        check_private(file, all);
    }
}

static void step(void) {
    below(3) ? use_file(files + below(3)) : use_heap();
}

// The child has the files to itself, while both change their copies of the heap.
static void fork_and_diverge(void) {
    pid_t child = CHILD({
        is_child = 1;
        state = ~state;
        for (int count = 0; count < 100; count++)
            step();
        check_all();
    });
    for (int count = 0; count < 50; count++)
        use_heap();
    CHECK(ending(child) == 0);
}

int main(int argc, char **argv) {
    CHECK(argc == 4);
    state = atol(argv[1]) * LANES + (lane = atoi(argv[3]));
    heap = anonymous(HEAP_BYTES, RW);
    heap_model = anonymous(HEAP_BYTES, RW);
    char name[32];
    sprintf(name, "own.%d", lane);
    int descriptors[] = {open("common", O_RDWR | O_CREAT, 0644), open(name, O_RDWR | O_CREAT | O_TRUNC, 0644), memfd_create("model", 0)};
    for (int index = 0; index < 3; index++) {
        struct file *file = files + index;
        *file = (struct file){descriptors[index], index == 0, FILE_BYTES};
        CHECK(ftruncate(file->descriptor, FILE_BYTES) == 0);
        file->shared = map(file, 0, MAP_SHARED, (struct span){0, FILE_BYTES});
        file->private = map(file, 0, MAP_PRIVATE, (struct span){0, FILE_BYTES});
        file->model = mmap(0, FILE_BYTES, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        file->private_model = anonymous(FILE_BYTES, RW);
    }
    for (long count = 1, steps = atol(argv[2]); count <= steps; count++)
        count % 1000 == 500 ? fork_and_diverge() : step();
    check_all();
    // The last stores are left for the exit to write back.
    for (int index = 0; index < 2; index++) {
        sprintf(name, index ? "own.%d.model" : "common.%d", lane);
        int saved = open(name, O_WRONLY | O_CREAT | O_TRUNC, 0644);
        CHECK(write(saved, files[index].model, files[index].size) == files[index].size);
    }
    return 0;
}

// What a program can do with its own code and contexts, which a translator must not change.
#include "check.h"
#include <link.h>
#include <sys/time.h>
#include <ucontext.h>

#define ALL (PROT_READ | PROT_WRITE | PROT_EXEC)
#define CODE (PROT_READ | PROT_EXEC)
#define RUN(code) ((int (*)(void))(code))()

// mov eax, value; ret
static void write_function(char *code, int value) {
    code[0] = 0xb8;
    memcpy(code + 1, &value, 4);
    code[5] = 0xc3;
    __asm__ volatile("" ::: "memory");
}

static void writable_code_changes_at_once(void) {
    char *code = anonymous(2 * PAGE, ALL);
    // Alone in its page, and with its operand across the page's end.
    for (long at = 0; at < PAGE; at += PAGE - 3)
        for (int value = 0; value < 40; value++) {
            write_function(code + at, value << 20 | value);
            CHECK(RUN(code + at) == (value << 20 | value));
        }
    // mov [rip + 1], edi; mov eax, 0; ret
    char *own = anonymous(PAGE, ALL);
    memcpy(own, "\x89\x3d\x01\0\0\0\xb8\0\0\0\0\xc3", 12);
    for (int value = 1; value < 40; value++) CHECK(((int (*)(int))own)(value) == value);
}

static void code_changes_after_a_long_rest_and_by_a_system_call(void) {
    char *code = anonymous(PAGE, ALL), other[6];
    int ends[2];
    CHECK(pipe(ends) == 0);
    for (int value = 1; value < 4; value++) {
        write_function(other, value);
        CHECK(write(ends[1], other, 6) == 6 && read(ends[0], code, 6) == 6);
        for (long turn = 0; turn < 12000000; turn++) CHECK(RUN(code) == value);
    }
}

static void code_follows_its_mapping(void) {
    char *code = anonymous(PAGE, PROT_READ | PROT_WRITE), *elsewhere = anonymous(PAGE, ALL);
    for (int value = 0; value < 3; value++) {
        CHECK(mprotect(code, PAGE, PROT_READ | PROT_WRITE) == 0);
        write_function(code, value);
        CHECK(SIGNAL_OF(RUN(code)) == SIGSEGV && last_fault.si_addr == code);
        CHECK(last_fault.si_code == SEGV_ACCERR);
        CHECK(mprotect(code, PAGE, CODE) == 0 && RUN(code) == value);
    }
    write_function(elsewhere, 9);
    CHECK(RUN(elsewhere) == 9);
    CHECK(mremap(code, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, elsewhere) == elsewhere);
    CHECK(RUN(elsewhere) == 2);
    CHECK(SIGNAL_OF(RUN(code)) == SIGSEGV && last_fault.si_code == SEGV_MAPERR);
}

static void a_child_changes_only_its_own_code(void) {
    char *code = anonymous(PAGE, ALL);
    write_function(code, 1);
    CHECK(RUN(code) == 1);
    IN_CHILD(CHECK(RUN(code) == 1); write_function(code, 2); CHECK(RUN(code) == 2));
    CHECK(RUN(code) == 1);
    write_function(code, 3);
    CHECK(RUN(code) == 3);
}

static void code_changes_through_another_mapping_or_its_file(void) {
    int memory = memfd_create("code", 0);
    CHECK(ftruncate(memory, PAGE) == 0);
    char *written = mmap(0, PAGE, PROT_WRITE, MAP_SHARED, memory, 0), bytes[6];
    char *run = mmap(0, PAGE, CODE, MAP_SHARED, memory, 0), *mapped = 0;
    for (int value = 0; value < 4; value++) {
        write_function(written, value);
        CHECK(RUN(run) == value);

        write_function(bytes, value);
        int file = open("code", O_WRONLY | O_CREAT, 0700);
        CHECK(write(file, bytes, 6) == 6 && close(file) == 0);
        // Every other time it stays mapped while it is written.
        if (value % 2 == 0) {
            file = open("code", O_RDONLY);
            mapped = mmap(mapped, PAGE, CODE, MAP_PRIVATE | (mapped ? MAP_FIXED : 0), file, 0);
            close(file);
        }
        CHECK(RUN(mapped) == value);
    }
    CHECK(mprotect(mapped, PAGE, ALL) == 0);
    write_function(mapped, 77);
    CHECK(mprotect(mapped, PAGE, CODE) == 0 && RUN(mapped) == 77);
    CHECK(madvise(mapped, PAGE, MADV_DONTNEED) == 0 && RUN(mapped) == 3);
    CHECK(truncate("code", 0) == 0 && SIGNAL_OF(RUN(mapped)) == SIGBUS);
}

static atomic_int has_started;

static void *run_code(void *code) {
    has_started = 1;
    return (void *)(long)RUN(code);
}

static void a_loop_ends_when_another_thread_patches_it(void) {
    char *code = anonymous(PAGE, ALL);
    // jmp to itself
    memcpy(code, "\xeb\xfe", 2);
    write_function(code + 2, 5);
    pthread_t thread = start(run_code, code);
    while (!has_started) usleep(1000);
    usleep(5000);
    code[1] = 0;
    CHECK(join(thread) == (void *)5);
}

static int compare_with_file(struct dl_phdr_info *info, size_t size, void *compared) {
    int file = open("/proc/self/exe", O_RDONLY);
    for (const ElfW(Phdr) *part = info->dlpi_phdr; part < info->dlpi_phdr + info->dlpi_phnum; part++)
        if (part->p_type == PT_LOAD && part->p_flags & PF_X) {
            char *bytes = malloc(part->p_filesz);
            CHECK(pread(file, bytes, part->p_filesz, part->p_offset) == part->p_filesz);
            CHECK(!memcmp(bytes, (char *)info->dlpi_addr + part->p_vaddr, part->p_filesz));
            ++*(int *)compared;
        }
    return 1;
}

static void the_program_reads_its_own_bytes(void) {
    int compared = 0;
    __asm__ volatile("rdtsc; pause; cpuid" ::: "rax", "rbx", "rcx", "rdx");
    dl_iterate_phdr(compare_with_file, &compared);
    CHECK(compared == 1);
}

extern char faulting[], recovered[];

static void edit_context(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(registers[REG_RIP] == (greg_t)faulting && info->si_addr == (void *)8);
    CHECK(registers[REG_R10] == 10 && registers[REG_R11] == 11 && registers[REG_EFL] & 1);
    registers[REG_RIP] = (greg_t)recovered;
    registers[REG_R10] = 100;
    registers[REG_R11] = 1000;
}

static __attribute__((noinline)) void a_handler_sees_and_edits_the_context(void) {
    long sum;
    handle(SIGSEGV, edit_context, 0);
    __asm__ volatile("mov $10, %%r10d; mov $11, %%r11d; xor %k0, %k0; stc\n"
                     "faulting: mov 8(%0), %0; ud2\n"
                     "recovered: adc %%r10, %0; add %%r11, %0"
                     : "=r"(sum)::"r10", "r11", "cc");
    CHECK(sum == 1101);
}

extern char spin_start[], spin_end[];
static volatile int ticks_in_loop;

static void note_tick(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (registers[REG_RIP] >= (greg_t)spin_start && registers[REG_RIP] < (greg_t)spin_end) {
        CHECK(registers[REG_R11] == 11);
        ticks_in_loop++;
    }
}

static __attribute__((noinline)) void signals_interrupt_a_loop_at_its_own_addresses(void) {
    struct itimerval often = {{0, 2000}, {0, 2000}}, never = {0};
    long difference;
    handle(SIGALRM, note_tick, 0);
    CHECK(setitimer(ITIMER_REAL, &often, 0) == 0);
    __asm__ volatile("mov $11, %%r11d; xor %%r10d, %%r10d; xor %k0, %k0\n"
                     "spin_start: inc %%r10; inc %0; cmpl $5, %1; jl spin_start\n"
                     "spin_end: sub %%r10, %0"
                     : "=&r"(difference)
                     : "m"(ticks_in_loop)
                     : "r10", "r11", "cc");
    CHECK(setitimer(ITIMER_REAL, &never, 0) == 0 && difference == 0);
}

static jmp_buf top;
static ucontext_t caller, coroutine;
static volatile int depth_reached, resumed;

static __attribute__((noinline)) void descend(int depth) {
    depth_reached = depth;
    if (depth == 100) longjmp(top, 1);
    if (depth < 100) descend(depth + 1);
    depth_reached = -1;
}

static void count_resumptions(void) {
    for (;; resumed++) swapcontext(&coroutine, &caller);
}

static void jumps_leave_calls_and_stacks(void) {
    getcontext(&coroutine);
    coroutine.uc_stack = (stack_t){.ss_sp = anonymous(MIB, ALL), .ss_size = MIB};
    makecontext(&coroutine, count_resumptions, 0);
    for (volatile int turn = 0; turn < 50; turn++) {
        if (!setjmp(top)) descend(0);
        swapcontext(&caller, &coroutine);
        CHECK(depth_reached == 100 && resumed == turn);
    }
}

CASES(CASE(writable_code_changes_at_once), CASE(code_changes_after_a_long_rest_and_by_a_system_call),
      CASE(code_follows_its_mapping), CASE(a_child_changes_only_its_own_code),
      CASE(code_changes_through_another_mapping_or_its_file),
      CASE(a_loop_ends_when_another_thread_patches_it), CASE(the_program_reads_its_own_bytes),
      CASE(a_handler_sees_and_edits_the_context), CASE(signals_interrupt_a_loop_at_its_own_addresses),
      CASE(jumps_leave_calls_and_stacks))

// Throws through frames with destructors, in two threads, and prints how many of each there were.
#include <atomic>
#include <cstdio>
#include <stdexcept>
#include <thread>
#include <vector>

static std::atomic<int> destroyed, caught;

struct Counted {
    ~Counted() { destroyed++; }
};

[[gnu::noinline]] static int descend(int depth) {
    Counted counted;
    return depth ? descend(depth - 1) + 1 : std::vector<int>().at(0);
}

static void work() {
    for (int depth = 0; depth < 20; depth++) try {
            descend(depth);
        } catch (const std::out_of_range &) {
            caught++;
        }
}

int main() {
    std::thread other(work);
    work();
    other.join();
    std::printf("%d %d\n", caught.load(), destroyed.load());
}

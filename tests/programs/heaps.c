// Makes a pool with PMDK, and prints the node of each kind of memkind's memory.
#include <assert.h>
#include <libpmemobj.h>
#include <memkind.h>
#include <numaif.h>
#include <stdio.h>
#include <string.h>

static int node_of(memkind_t kind) {
    char *memory = memkind_malloc(kind, 1 << 20);
    int node = -1;
    assert(memory && memset(memory, 1, 1 << 20));
    assert(get_mempolicy(&node, 0, 0, memory + (1 << 19), MPOL_F_NODE | MPOL_F_ADDR) == 0);
    return node;
}

int main(void) {
    PMEMobjpool *pool = pmemobj_create("/tmp/pool", "words", PMEMOBJ_MIN_POOL, 0600);
    assert(pool);
    pmemobj_memcpy_persist(pool, pmemobj_direct(pmemobj_root(pool, 8)), "kept", 5);
    pmemobj_close(pool);
    assert((pool = pmemobj_open("/tmp/pool", "words")));
    printf("%s", (char *)pmemobj_direct(pmemobj_root(pool, 8)));
    memkind_t kinds[] = {MEMKIND_LOWEST_LATENCY_LOCAL, MEMKIND_HIGHEST_BANDWIDTH_LOCAL,
                         MEMKIND_DAX_KMEM, MEMKIND_HIGHEST_CAPACITY};
    for (int n = 0; n < 4; n++)
        printf(" %d", node_of(kinds[n]));
}

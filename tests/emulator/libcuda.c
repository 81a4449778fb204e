/* Stands in for NVIDIA's driver, under NVIDIA's real bindings. It runs a module's PTX on the CPU, thread by thread.

   Its settings are environment variables, so that the process of a kernel's trial has the same cards:
   EMULATOR_CARDS, _MULTIPROCESSORS, _KILOHERTZ, _MEGABYTES, _LARGEST (bytes in one allocation), _FLOAT64_SLOWDOWN,
   _MAJOR, _OWNER (the one process that may use the cards), _FOLDER, _TRANSLATE (a command) and _EDIT (a script for sed). */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "machine.h"

enum { SUCCESS, INVALID_VALUE, OUT_OF_MEMORY, UNAVAILABLE = 46, INVALID_DEVICE = 101, INVALID_CONTEXT = 201,
       INVALID_PTX = 218, NOT_FOUND = 500, ILLEGAL_ADDRESS = 700, MISALIGNED = 716 };
enum { MOST_ALLOCATIONS = 4096, BLOCKS_PER_MULTIPROCESSOR = 8 };
typedef struct { uint64_t start, size; int card; } Allocation;
typedef struct { void (*kernel)(Thread *, void **); int card; } Module;

/* What the tests read. The time of a launch is in cycles, with each wave of blocks as slow as its slowest thread. */
uint64_t counts[COUNTS], launches, longest_launch, most_threads, cards_used, allocations;
/* As on a real card, a fault makes every later call of the process fail. */
int fault;

static Allocation held[MOST_ALLOCATIONS], *recent = held;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static jmp_buf escape;
static __thread int stack[8], depth;
#define CARD stack[depth - 1]
#define NEEDS_CONTEXT if (fault) return fault; if (!depth) return INVALID_CONTEXT

static long setting(const char *name) {
    char key[64];
    snprintf(key, sizeof key, "EMULATOR_%s", name);
    return getenv(key) ? atol(getenv(key)) : 0;
}

static Allocation *holder(uint64_t address, uint64_t size) {
    for (Allocation *a = held; a < held + allocations; a++)
        if (a->card == CARD && address >= a->start && address + size <= a->start + a->size) return a;
    return NULL;
}

static uint64_t check(Thread *thread, uint64_t address, uint64_t size, int read_only) {
    if (!recent || address < recent->start || address + size > recent->start + recent->size)
        if (!(recent = holder(address, size))) longjmp(escape, ILLEGAL_ADDRESS);
    if (address & (size - 1)) longjmp(escape, MISALIGNED);
    int own = 0; /* LLVM may read only a part of an element */
    for (uint64_t element = size; element <= 8; element *= 2) own |= address / element % 32 == thread->number % 32;
    counts[read_only ? SHARED_READS : own ? COALESCED : UNCOALESCED]++;
    return address;
}

int cuGetProcAddress_v2(const char *name, void **function, int version, uint64_t flags, int *found) {
    static void *self;
    if (!self) self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
    *function = dlsym(self, name);
    if (found) *found = !*function;
    return SUCCESS;
}

int cuInit(unsigned flags) { return SUCCESS; }
int cuDriverGetVersion(int *version) { *version = 13000; return SUCCESS; }
int cuDeviceGetCount(int *count) { *count = setting("CARDS"); return SUCCESS; }
int cuDeviceGet(int *device, int ordinal) { *device = ordinal; return ordinal < setting("CARDS") ? SUCCESS : INVALID_DEVICE; }
int cuDeviceGetName(char *name, int length, int device) { snprintf(name, length, "Emulated card"); return SUCCESS; }
int cuDeviceTotalMem(size_t *bytes, int device) { *bytes = setting("MEGABYTES") << 20; return SUCCESS; }

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    switch (attribute) {
        case 13: *value = setting("KILOHERTZ"); break;
        case 16: *value = setting("MULTIPROCESSORS"); break;
        case 17: *value = 1; break; /* a watchdog */
        case 75: *value = setting("MAJOR"); break;
        case 76: *value = 0; break;
        case 87: *value = setting("FLOAT64_SLOWDOWN"); break;
        default: return INVALID_VALUE;
    }
    return SUCCESS;
}

int cuDevicePrimaryCtxRetain(intptr_t *context, int device) {
    *context = device + 1;
    return setting("OWNER") && setting("OWNER") != getpid() ? UNAVAILABLE : SUCCESS;
}

int cuCtxPushCurrent(intptr_t context) { stack[depth++] = context - 1; return SUCCESS; }
int cuCtxPopCurrent(intptr_t *context) { *context = stack[--depth] + 1; return SUCCESS; }

static uint64_t free_bytes(void) {
    uint64_t left = setting("MEGABYTES") << 20;
    for (Allocation *a = held; a < held + allocations; a++) left -= a->card == CARD ? a->size : 0;
    return left;
}

int cuMemGetInfo(size_t *left, size_t *total) {
    NEEDS_CONTEXT;
    pthread_mutex_lock(&lock);
    *left = free_bytes();
    pthread_mutex_unlock(&lock);
    return cuDeviceTotalMem(total, CARD);
}

int cuMemAlloc(uint64_t *address, size_t size) {
    NEEDS_CONTEXT;
    if (!size) return INVALID_VALUE;
    pthread_mutex_lock(&lock);
    int fits = size <= free_bytes() && (!setting("LARGEST") || size <= (size_t)setting("LARGEST"));
    if (fits) { /* filled with rubbish, as a card's memory is */
        *address = (uint64_t)memset(aligned_alloc(256, (size / 256 + 2) * 256), 0xA5, size);
        held[allocations++] = (Allocation){*address, size, CARD};
    }
    pthread_mutex_unlock(&lock);
    return fits ? SUCCESS : OUT_OF_MEMORY;
}

int cuMemFree(uint64_t address) {
    pthread_mutex_lock(&lock);
    Allocation *a = holder(address, 1);
    if (a) free((void *)address), *a = held[--allocations];
    pthread_mutex_unlock(&lock);
    return a ? SUCCESS : INVALID_VALUE;
}

static int copy(void *to, const void *from, uint64_t on_card, size_t size) {
    NEEDS_CONTEXT;
    pthread_mutex_lock(&lock);
    int inside = holder(on_card, size) != NULL;
    if (inside) memcpy(to, from, size);
    pthread_mutex_unlock(&lock);
    return inside ? SUCCESS : INVALID_VALUE;
}

int cuMemcpyHtoD(uint64_t to, const void *from, size_t size) { return copy((void *)to, from, to, size); }
int cuMemcpyDtoH(void *to, uint64_t from, size_t size) { return copy(to, (void *)from, from, size); }

/* A translation is kept under a hash of its text, as the real driver keeps what it has compiled. */
int cuModuleLoadData(Module **module, const char *text) {
    NEEDS_CONTEXT;
    const char *edit = getenv("EMULATOR_EDIT") ? getenv("EMULATOR_EDIT") : "", *target = strstr(text, ".target sm_");
    if (!target || atoi(target + 11) / 10 > setting("MAJOR")) return INVALID_PTX;
    uint64_t hash = 0;
    for (const char *c = text; *c; c++) hash = (hash ^ *c) * 1099511628211;
    for (const char *c = edit; *c; c++) hash = (hash ^ *c) * 1099511628211;
    char library[4096], command[4096];
    snprintf(library, sizeof library, "%s/%lx.so", getenv("EMULATOR_FOLDER"), hash);
    if (access(library, F_OK)) {
        snprintf(command, sizeof command,
                 "cd \"$EMULATOR_FOLDER\" && sed -e \"$EMULATOR_EDIT\" > $$.ptx && eval \"$EMULATOR_TRANSLATE\" $$.ptx $$.so"
                 " && mv $$.so %lx.so", hash);
        FILE *pipe = popen(command, "w");
        fputs(text, pipe);
        if (pclose(pipe)) return INVALID_PTX;
    }
    *module = malloc(sizeof **module);
    **module = (Module){dlsym(dlopen(library, RTLD_NOW), "kernel"), CARD};
    return SUCCESS;
}

int cuModuleGetFunction(Module **function, Module *module, const char *name) {
    *function = module;
    return strcmp(name, "kernel") ? NOT_FOUND : SUCCESS;
}

int cuOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, Module *function, int threads, size_t shared) {
    *blocks = BLOCKS_PER_MULTIPROCESSOR;
    return SUCCESS;
}

static void run(Module *function, unsigned blocks, unsigned threads, void **parameters) {
    uint64_t resident = BLOCKS_PER_MULTIPROCESSOR * setting("MULTIPROCESSORS"), busy = 0, slowest = 0;
    for (unsigned block = 0; block < blocks; block++) {
        uint64_t own = 0;
        for (unsigned number = 0; number < threads; number++) {
            /* The clock starts just before it wraps round. */
            Thread thread = {block, threads, number, 0xFFFFFF00, counts, check};
            function->kernel(&thread, parameters);
            if (thread.clock - 0xFFFFFF00 > own) own = thread.clock - 0xFFFFFF00;
        }
        busy += own > 1000; /* a block that has finished only reads its parameters */
        if (own > slowest) slowest = own;
    }
    uint64_t cycles = (busy + resident - 1) / resident * slowest;
    if (cycles > longest_launch) longest_launch = cycles;
}

int cuLaunchKernel(Module *function, unsigned blocks, unsigned by, unsigned bz, unsigned threads, unsigned ty, unsigned tz,
                   unsigned shared, void *stream, void **parameters, void **extra) {
    NEEDS_CONTEXT;
    if (function->card != CARD) return INVALID_CONTEXT;
    if (!blocks || by * bz * ty * tz != 1 || threads % 32 || threads > 256) return INVALID_VALUE;
    pthread_mutex_lock(&lock);
    recent = NULL, launches++, cards_used |= 1 << CARD;
    if (blocks * threads > most_threads) most_threads = blocks * threads;
    int error = setjmp(escape);
    if (error) fault = error; /* a launch is asynchronous, so the next call reports it */
    else run(function, blocks, threads, parameters);
    pthread_mutex_unlock(&lock);
    return SUCCESS;
}

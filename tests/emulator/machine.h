/* What the stand-in driver and a translated kernel share. */
#include <math.h>
#include <stdint.h>

/* Places in translate.COUNTS. */
enum { SHARED_READS = 7, COALESCED = 9, UNCOALESCED = 10, COUNTS = 11 };

typedef union { uint64_t u; double f64; float f32; } Register;

typedef struct Thread {
    uint64_t block, threads, number, clock, *counts;
    /* Ends the launch with an error, unless the bytes are aligned and lie in an allocation of this card. */
    uint64_t (*check)(struct Thread *, uint64_t address, uint64_t size, int read_only);
} Thread;

#define checked(thread, address, size, read_only) thread->check(thread, address, size, read_only)

static inline float flushed(float x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }
static inline float canonical(float x) { return x == x ? x : ((Register){0x7FFFFFFF}).f32; }

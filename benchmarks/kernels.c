/* The limit: bare RK4 loops, vectorised across WIDTH points, with their constants known to the compiler. */
#include <math.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
typedef double vector __attribute__((vector_size(8 * LANES)));
#define GROUPS (WIDTH / LANES)
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)

#define RK4(N, field, s, ...)                                                                 \
    do {                                                                                      \
        vector k[N], sum[N], y[N];                                                            \
        field(s, sum, __VA_ARGS__);                                                           \
        EACH(i, N) y[i] = s[i] + dt / 2 * sum[i];                                             \
        field(y, k, __VA_ARGS__);                                                             \
        EACH(i, N) y[i] = s[i] + dt / 2 * k[i], sum[i] += 2 * k[i];                           \
        field(y, k, __VA_ARGS__);                                                             \
        EACH(i, N) y[i] = s[i] + dt * k[i], sum[i] += 2 * k[i];                               \
        field(y, k, __VA_ARGS__);                                                             \
        EACH(i, N) s[i] += dt / 6 * (sum[i] + k[i]);                                          \
    } while (0)

static inline void burster(const vector *s, vector *f, const vector *I, const vector *b) {
    vector x = s[0], square = x * x;
    f[0] = s[1] + square * (*b - x) - s[2] + *I;
    f[1] = 1 - 5 * square - s[1];
    f[2] = 0.006 * (4 * (x + 1.6) - s[2]);
    f[3] = s[4] + x * (2 * *b - 3 * x) * s[3] - s[5];
    f[4] = -10 * x * s[3] - s[4];
    f[5] = 0.006 * (4 * s[3] - s[5]);
}

/* `columns` holds I and then b. `start` is the state and its tangent. The steps are a multiple of 100. */
void hindmarsh_rose(long count, double dt, long steps, const double *columns, const double *start, double *out) {
#pragma omp parallel for schedule(dynamic, 4)
    for (long first = 0; first < count; first += WIDTH) {
        vector s[GROUPS][6], I[GROUPS], b[GROUPS];
        double total[WIDTH] = {0};
        memcpy(I, columns + first, sizeof I);
        memcpy(b, columns + count + first, sizeof b);
        EACH(g, GROUPS) EACH(i, 6) s[g][i] = (vector){0} + start[i];
        for (long n = 0; n < steps; n += 100) {
            for (int m = 0; m < 100; m++) EACH(g, GROUPS) RK4(6, burster, s[g], &I[g], &b[g]);
            EACH(g, GROUPS) {
                vector size = s[g][3] * s[g][3] + s[g][4] * s[g][4] + s[g][5] * s[g][5];
                for (int lane = 0; lane < LANES; lane++) size[lane] = sqrt(size[lane]), total[LANES * g + lane] += log(size[lane]);
                EACH(i, 3) s[g][3 + i] /= size;
            }
        }
        for (int lane = 0; lane < WIDTH; lane++) out[first + lane] = total[lane] / (steps * dt);
    }
}

static inline void convection(const vector *s, vector *f, const vector *rho) {
    f[0] = 10 * (s[1] - s[0]);
    f[1] = s[0] * (*rho - s[2]) - s[1];
    f[2] = s[0] * s[1] - 8.0 / 3 * s[2];
}

void lorenz(long count, double dt, long steps, const double *rhos, const double *start, double *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (long first = 0; first < count; first += WIDTH) {
        vector s[GROUPS][3], rho[GROUPS];
        memcpy(rho, rhos + first, sizeof rho);
        EACH(g, GROUPS) EACH(i, 3) s[g][i] = (vector){0} + start[i];
        for (long n = 0; n < steps; n++) EACH(g, GROUPS) RK4(3, convection, s[g], &rho[g]);
        EACH(g, GROUPS) memcpy(out + first + LANES * g, &s[g][0], sizeof(vector));
    }
}

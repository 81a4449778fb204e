/* The limit for the isochronal map: WIDTH points at a time, with the C library's vector exp and log.
   The slopes of eight kicks are multiplied before their logarithm is taken. The steps are a multiple of 8. */
#include <math.h>

#define EPS 0.2
#define BETA 1.5
#define KAPPA_REST 0.25
#define PHI (1.3195079107728942 * 0.5625)

static inline double kick(double tau, double delta, double kappa, double *slope) {
    double x = tau + delta, u = PHI * exp(-BETA * x), kc = KAPPA_REST + 2 / BETA * u;
    int fires = kappa >= kc;
    double between = fires ? 1 - kc : -kc, apart = kappa - kc, rest = fires ? 1 - u : 1;
    int near = 2 * fabs(apart) < fabs(between);
    double inverse = 1 / (apart * between), per_rest = 1 / rest;
    double distance = near ? fabs(between * between * between * inverse) / 4 : fires ? fabs(1 - kappa) : kappa;
    *slope *= (fires ? -u * per_rest : 1) + (near ? 2 * EPS * u * (between - 2 * apart) * inverse : 0);
    double fired = log((1 - PHI) * per_rest) / BETA;
    return (fires ? fired : x) - EPS * log(distance);
}

/* `columns` holds delta and then kappa. `start` is tau and the number of kicks that are discarded. */
void isochronal(long count, double dt, long steps, const double *columns, const double *start, double *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (long first = 0; first < count; first += WIDTH) {
        const double *delta = columns + first, *kappa = columns + count + first;
        double tau[WIDTH], total[WIDTH], slope[WIDTH];
        for (int i = 0; i < WIDTH; i++) tau[i] = start[0], total[i] = 0, slope[i] = 1;
        for (long n = 0; n < (long)start[1]; n++) {
#pragma omp simd
            for (int i = 0; i < WIDTH; i++) {
                double unused = 1;
                tau[i] = kick(tau[i], delta[i], kappa[i], &unused);
            }
        }
        for (long n = 0; n < steps; n += 8) {
            for (int m = 0; m < 8; m++) {
#pragma omp simd
                for (int i = 0; i < WIDTH; i++) tau[i] = kick(tau[i], delta[i], kappa[i], slope + i);
            }
#pragma omp simd
            for (int i = 0; i < WIDTH; i++) total[i] += log(fmax(fabs(slope[i]), 1e-300)), slope[i] = 1;
        }
        for (int i = 0; i < WIDTH; i++) out[first + i] = total[i] / steps;
    }
}

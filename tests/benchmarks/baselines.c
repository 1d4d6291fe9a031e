/* The loops a careful physicist writes in C, for one core. Each prints nanoseconds per step and
 * the quantity it computed, which the benchmark compares with the package's own.
 *
 *   baselines transfer SITES FREQUENCIES      disorder drawn beforehand, +omega branch only
 *   baselines drawing SITES REALIZATIONS      the same loop at one frequency, its set-up timed too
 *   baselines fused SITES REALIZATIONS        drawing inside the loop, with no log per site
 *   baselines sweeps SITES SWEEPS             random-sequential updates, density every sweep
 *   baselines pure SITES SWEEPS               the same loop without disorder
 *   baselines tasep SITES SWEEPS              the same loop for the open TASEP
 *   baselines events RATE_FILE TIME           rejection-free, on a binary tree of rates
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static const double BIAS = 0.05; /* (p - q)/2 at p = 0.55 */

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e9 * t.tv_sec + t.tv_nsec;
}

static inline uint64_t bits(uint64_t *counter) { /* SplitMix64 */
    uint64_t x = *counter += 0x9e3779b97f4a7c15u;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9u;
    x = (x ^ x >> 27) * 0x94d049bb133111ebu;
    return x ^ x >> 31;
}

static inline double unit(uint64_t *counter) { return (int64_t)(bits(counter) >> 11) * 0x1p-53; }

/* Fills in the couplings, and returns the sum of ln(upper). */
static double disorder(double *couplings, long sites) {
    double previous = 0, logs = 0;
    for (long i = 0; i < sites; i++) {
        double half_difference = 0.1 + 0.4 * drand48();
        couplings[i] = previous * (half_difference - BIAS);
        previous = half_difference + BIAS;
        logs += log(previous);
    }
    return logs;
}

static double log_determinant(const double *couplings, long sites, double pivot) {
    double d1 = 1, d0 = 0, logs = 0;
    for (long first = 0; first < sites; first += 64) {
        long end = first + 64 < sites ? first + 64 : sites;
        for (long i = first; i < end; i++) {
            double d2 = fma(pivot, d1, -couplings[i] * d0);
            d0 = d1;
            d1 = d2;
        }
        double size = fabs(d0) + fabs(d1);
        logs += log(size);
        d0 /= size;
        d1 /= size;
    }
    return logs;
}

static void transfer(long sites, long count) {
    double *couplings = malloc(sizeof(double) * sites), upper = disorder(couplings, sites);
    double start = now(), total = 0;
    for (long k = 0; k < count; k++)
        total += log_determinant(couplings, sites, 1 - (2 * k + 1.0) / count) - upper;
    printf("%g %g\n", (now() - start) / sites / count, total / sites / count);
}

static void drawing(long sites, long count) {
    double *couplings = malloc(sizeof(double) * sites), start = now(), total = 0;
    for (long k = 0; k < count; k++) {
        total -= disorder(couplings, sites);
        total += log_determinant(couplings, sites, 0.3);
    }
    printf("%g %g\n", (now() - start) / sites / count, total / sites / count);
}

static void fused(long sites, long count) {
    uint64_t counter = 1;
    double start = now(), total = 0;
    for (long k = 0; k < count; k++) {
        double d1 = 1, d0 = 0, previous = 0;
        for (long first = 0; first < sites; first += 64) {
            double uppers = 1;
            for (int i = 0; i < 64; i++) {
                double half_difference = 0.1 + 0.4 * unit(&counter);
                double d2 = fma(0.3, d1, -previous * (half_difference - BIAS) * d0);
                uppers *= previous = half_difference + BIAS;
                d0 = d1;
                d1 = d2;
            }
            double size = fabs(d0) + fabs(d1);
            total += log(size / uppers);
            d0 /= size;
            d1 /= size;
        }
    }
    printf("%g %g\n", (now() - start) / sites / count, total / sites / count);
}

/* The open TASEP is a ring with one more site, whose state affects nothing. */
static void sweeps(uint64_t length, long count, double width, int is_tasep) {
    const uint64_t sites = length + is_tasep;
    uint64_t counter = 1;
    uint32_t *chances = malloc(4 * sizeof(uint32_t) * sites);
    uint8_t *occupied = malloc(sites);
    for (uint64_t i = 0; i < sites; i++) {
        double deposition = 0.8 + width * (2 * unit(&counter) - 1);
        chances[4 * i] = deposition * UINT32_MAX;
        chances[4 * i + 1] = 0.3 * UINT32_MAX;
        chances[4 * i + 2] = 0.7 * UINT32_MAX;
        chances[4 * i + 3] = (1 - deposition) * UINT32_MAX;
        occupied[i] = unit(&counter) < 2.0 / 3;
        for (int state = 0; state < 4 * is_tasep; state++) {
            int can = i == length ? !(state & 1) : i == length - 1 ? state >> 1 : state == 2;
            chances[4 * i + state] = can * UINT32_MAX;
        }
    }
    double start = now(), particles = 0;
    for (long sweep = 0; sweep < count; sweep++) {
        for (uint64_t attempt = 0; attempt < sites; attempt++) {
            uint64_t word = bits(&counter), i = (word >> 32) * sites >> 32;
            uint64_t j = i + 1 == sites ? 0 : i + 1;
            uint8_t left = occupied[i], right = occupied[j];
            uint8_t accepted = (uint32_t)word < chances[4 * i + 2 * left + right];
            occupied[i] = left ^ accepted;
            occupied[j] = right ^ accepted;
        }
        uint32_t number = 0;
        for (uint64_t i = 0; i < length; i++) number += occupied[i];
        particles += number;
    }
    printf("%g %g\n", (now() - start) / length / count, particles / length / count);
}

/* The file holds, for each bond of a ring, the rates out of 00, 01, 10 and 11 as doubles. */
static void events(const char *path, double duration) {
    FILE *file = fopen(path, "rb");
    if (!file) exit(2);
    fseek(file, 0, SEEK_END);
    long sites = ftell(file) / 32, leaves = 1, number = 0;
    rewind(file);
    while (leaves < sites) leaves *= 2;
    double *rates = malloc(32 * sites), *tree = calloc(2 * leaves, sizeof(double));
    uint8_t *occupied = calloc(sites, 1);
    if (fread(rates, 32, sites, file) != (size_t)sites) exit(2);
    for (long i = 0; i < sites; i++) tree[leaves + i] = rates[4 * i];
    for (long node = leaves - 1; node; node--) tree[node] = tree[2 * node] + tree[2 * node + 1];
    uint64_t counter = 1;
    double start = now(), time = 0, integral = 0;
    while (time < duration) {
        double wait = -log(1 - unit(&counter)) / tree[1], target = unit(&counter) * tree[1];
        integral += number * wait;
        time += wait;
        long node = 1;
        while (node < leaves) {
            int goes_right = target >= tree[2 * node];
            target -= goes_right * tree[2 * node];
            node = 2 * node + goes_right;
        }
        long i = node - leaves < sites ? node - leaves : sites - 1, j = i + 1 == sites ? 0 : i + 1;
        number += 2 * (1 - occupied[i] - occupied[j]);
        occupied[i] ^= 1;
        occupied[j] ^= 1;
        long changed[3] = {i ? i - 1 : sites - 1, i, j};
        for (int k = 0; k < 3; k++) {
            long b = changed[k], state = 2 * occupied[b] + occupied[b + 1 == sites ? 0 : b + 1];
            double change = rates[4 * b + state] - tree[leaves + b];
            for (node = leaves + b; node; node /= 2) tree[node] += change;
        }
    }
    printf("%g %g\n", (now() - start) / sites / duration, integral / sites / time);
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    long size = atol(argv[2]), count = atol(argv[3]);
    if (!strcmp(argv[1], "transfer")) transfer(size, count);
    else if (!strcmp(argv[1], "drawing")) drawing(size, count);
    else if (!strcmp(argv[1], "fused")) fused(size, count);
    else if (!strcmp(argv[1], "sweeps")) sweeps(size, count, 0.2, 0);
    else if (!strcmp(argv[1], "pure")) sweeps(size, count, 0, 0);
    else if (!strcmp(argv[1], "tasep")) sweeps(size, count, 0, 1);
    else if (!strcmp(argv[1], "events")) events(argv[2], atof(argv[3]));
    else return 2;
    return 0;
}

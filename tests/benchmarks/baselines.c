/* The loops a careful physicist writes in C, for one core. Each prints nanoseconds per step and
 * the quantity it computed, which the benchmark compares with the package's own.
 *
 *   baselines transfer SITES FREQUENCIES      disorder drawn beforehand, +omega branch only
 *   baselines drawing SITES REALIZATIONS      the same loop at one frequency, its set-up timed too
 *   baselines fused SITES REALIZATIONS        drawing inside the loop, with no log per site
 *   baselines sweeps SITES SWEEPS             random-sequential updates, density every sweep
 *   baselines pure SITES SWEEPS               the same loop without disorder
 *   baselines open CHAIN_FILE TIME            the same loop for an open chain of hops and monomers
 *   baselines gillespie CHAIN_FILE TIME SIZE  that chain by Gillespie's direct method
 *   baselines kls RATE_FILE TIME              random-sequential hops that depend on two neighbours
 *   baselines species RATE_FILE TIME          the same for swaps of two species and empty sites
 *   baselines events RATE_FILE TIME           rejection-free, on a binary tree of rates
 *   baselines young CHAIN_FILE RUNS           short runs of an empty gene, by Gillespie's method
 *   baselines contact TIME RUNS               the contact process, by a list of active sites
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

static void sweeps(uint64_t sites, long count, double width) {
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
        for (uint64_t i = 0; i < sites; i++) number += occupied[i];
        particles += number;
    }
    printf("%g %g\n", (now() - start) / sites / count, particles / sites / count);
}

/* Sites count from 1. Bond i joins the sites i and i + 1, so bond 0 is the entry and the last is
 * the exit. The file has the adsorption and the desorption, then p and q of each bond, as doubles. */
enum { MOST_BONDS = 1 << 16 };
typedef struct {
    int sites;
    double monomer[2], hop[MOST_BONDS][2];
} Chain;

static const Chain *read_chain(const char *path) {
    static Chain chain;
    FILE *file = fopen(path, "rb");
    if (!file || fread(chain.monomer, 16, 1, file) != 1) exit(2);
    chain.sites = fread(chain.hop, 16, MOST_BONDS, file) - 1;
    return &chain;
}

/* The chain is closed to a ring by site 0, whose state affects nothing. */
static void open_sweeps(const Chain *chain, double duration) {
    const uint64_t bonds = chain->sites + 1;
    static uint32_t chances[4 * MOST_BONDS];
    static uint8_t occupied[MOST_BONDS];
    double fastest = 0, on_site = fmax(chain->monomer[0], chain->monomer[1]);
    for (uint64_t i = 0; i < bonds; i++) fastest = fmax(fastest, fmax(chain->hop[i][0], chain->hop[i][1]));
    const double clock = fastest + on_site, scale = UINT32_MAX / clock;
    const uint32_t on_bond = fastest * scale;
    for (uint64_t i = 0; i < bonds; i++) {
        chances[4 * i + 2] = chain->hop[i][0] * scale;
        chances[4 * i + 1] = chain->hop[i][1] * scale;
    }
    chances[0] = chances[2];
    chances[4 * bonds - 1] = chances[4 * bonds - 2];
    uint64_t counter = 1;
    long count = duration * clock;
    double start = now(), particles = 0;
    for (long sweep = 0; sweep < count; sweep++) {
        for (uint64_t attempt = 0; attempt < bonds; attempt++) {
            uint64_t word = bits(&counter), i = (word >> 32) * bonds >> 32;
            uint64_t j = i + 1 == bonds ? 0 : i + 1;
            uint8_t left = occupied[i], right = occupied[j];
            uint8_t accepted = (uint32_t)word < chances[4 * i + 2 * left + right];
            occupied[i] = left ^ accepted;
            occupied[j] = right ^ accepted;
            if (__builtin_expect((uint32_t)word > on_bond, 0))
                occupied[i] ^= (uint32_t)word - on_bond < chain->monomer[left] * scale;
        }
        uint32_t number = 0;
        for (uint64_t i = 1; i < bonds; i++) number += occupied[i];
        particles += number;
    }
    printf("%g %g\n", (now() - start) / chain->sites / duration, particles / chain->sites / count);
}

/* The bonds on which a hop is possible, with its rate and the sum of those rates. */
static struct {
    int count, bond[MOST_BONDS], place[MOST_BONDS];
    double total, rate[MOST_BONDS];
} possible;

static inline void enable(int bond, double rate) {
    possible.place[bond] = possible.count;
    possible.bond[possible.count] = bond;
    possible.total += possible.rate[possible.count++] = rate;
}

static inline void disable(int k) {
    int last = --possible.count;
    possible.total -= possible.rate[k];
    possible.rate[k] = possible.rate[last];
    possible.place[possible.bond[k] = possible.bond[last]] = k;
}

/* Follow a change of the site at one end of a bond, whose two sites are now `left` and `right`. */
static inline void refresh(const Chain *chain, int bond, int left, int right) {
    if (left != right) {
        if (chain->hop[bond][right]) enable(bond, chain->hop[bond][right]);
    } else if (possible.place[bond] < possible.count && possible.bond[possible.place[bond]] == bond)
        disable(possible.place[bond]);
}

/* Site 0 is always full and the site beyond the end always empty. It keeps the profile too.
 * Particles of a size over 1 must hop one way only. */
static void gillespie(const Chain *chain, double duration, int size) {
    const int sites = chain->sites;
    static uint8_t n[MOST_BONDS + 1] = {1};
    static double stay[MOST_BONDS + 1];
    double on_site = fmax(chain->monomer[0], chain->monomer[1]), time = 0, integral = 0;
    int is_one_way = !on_site;
    for (int i = 0; i <= sites; i++) is_one_way &= !chain->hop[i][1];
    enable(0, chain->hop[0][0]);
    uint64_t counter = 1;
    double start = now();
    while (time < duration) {
        double total = possible.total + on_site * sites, target = unit(&counter) * total;
        time -= log(1 - unit(&counter)) / total;
        if (target >= possible.total && on_site) {
            int i = 1 + unit(&counter) * sites;
            if (unit(&counter) * on_site >= chain->monomer[n[i]]) continue;
            stay[i] += (n[i] ^= 1) ? -time : time;
            refresh(chain, i - 1, n[i - 1], n[i]);
            refresh(chain, i, n[i], n[i + 1]);
            continue;
        }
        int k = 0;
        while (k + 1 < possible.count && (target -= possible.rate[k]) >= 0) k++;
        int i = possible.bond[k];
        disable(k);
        if (is_one_way) {
            stay[i] += time, stay[i + 1] -= time;
            n[i] = !i, n[i + 1] = i < sites;
            if (i >= size && n[i - size]) enable(i - size, chain->hop[i - size][0]);
            if (i < sites && !n[i + 1 + size]) enable(i + 1, chain->hop[i + 1][0]);
            continue;
        }
        double change = n[i] ? time : -time;
        stay[i] += change, stay[i + 1] -= change;
        n[i] ^= i > 0, n[i + 1] ^= i < sites;
        refresh(chain, i, n[i], n[i + 1]);
        if (i) refresh(chain, i - 1, n[i - 1], n[i]);
        if (i < sites) refresh(chain, i + 1, n[i + 1], n[i + 2]);
    }
    for (int i = 1; i <= sites; i++) integral += stay[i] + n[i] * time;
    printf("%g %g\n", (now() - start) / sites / time, integral / sites / time);
}

/* Many runs of a gene from the empty chain to the time 200, by the same method, for particles of
 * size 9. It prints the mean density, and the time of a run. */
static void young(const Chain *chain, long runs) {
    enum { SIZE = 9, DURATION = 200 };
    static uint8_t n[MOST_BONDS + SIZE];
    uint64_t counter = 1;
    double start = now(), integral = 0;
    for (long run = 0; run < runs; run++) {
        possible.count = possible.total = 0;
        memset(n, 0, chain->sites + SIZE);
        n[0] = 1, enable(0, chain->hop[0][0]);
        for (double time = 0; (time -= log(1 - unit(&counter)) / possible.total) < DURATION;) {
            double target = unit(&counter) * possible.total;
            int k = 0;
            while (k + 1 < possible.count && (target -= possible.rate[k]) >= 0) k++;
            int i = possible.bond[k];
            disable(k);
            integral += !i * (DURATION - time);
            n[i] = !i, n[i + 1] = 1;
            if (i >= SIZE && n[i - SIZE]) enable(i - SIZE, chain->hop[i - SIZE][0]);
            if (!n[i + 1 + SIZE]) enable(i + 1, chain->hop[i + 1][0]);
        }
    }
    printf("%g %g\n", (now() - start) / runs, integral / DURATION / chain->sites / runs);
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

/* A ring with the chances of four moves at each place, from a file of their rates as doubles. Its
 * sites are shuffled, with these shares of the species 1 and 2. */
static struct {
    uint64_t sites;
    double clock;
    uint32_t chances[MOST_BONDS][4];
    uint8_t state[MOST_BONDS];
} ring;

static void read_ring(const char *path, double first, double second) {
    static double rates[MOST_BONDS][4];
    FILE *file = fopen(path, "rb");
    if (!file) exit(2);
    ring.sites = fread(rates, 32, MOST_BONDS, file);
    for (uint64_t k = 0; k < 4 * ring.sites; k++) ring.clock = fmax(ring.clock, rates[k / 4][k % 4]);
    for (uint64_t i = 0; i < ring.sites; i++) {
        for (int k = 0; k < 4; k++) ring.chances[i][k] = rates[i][k] / ring.clock * UINT32_MAX;
        uint64_t other = lrand48() % (i + 1);
        ring.state[i] = ring.state[other];
        ring.state[other] = i < first * ring.sites ? 1 : i < (first + second) * ring.sites ? 2 : 0;
    }
}

static inline uint64_t after(uint64_t site, uint64_t sites) { return site + 1 == sites ? 0 : site + 1; }

/* The moves are a10d -> a01d, for ad = 00, 01, 10 and 11. It prints the current. */
static void kls(double duration) {
    const uint64_t sites = ring.sites, count = duration * ring.clock * sites;
    uint64_t counter = 1, hops = 0;
    double start = now();
    for (uint64_t attempt = 0; attempt < count; attempt++) {
        uint64_t word = bits(&counter), a = (word >> 32) * sites >> 32;
        uint64_t b = after(a, sites), c = after(b, sites), d = after(c, sites);
        uint8_t from = ring.state[b], to = ring.state[c];
        uint8_t accepted = ((uint32_t)word < ring.chances[a][2 * ring.state[a] + ring.state[d]]) & from & ~to;
        ring.state[b] = from ^ accepted;
        ring.state[c] = to ^ accepted;
        hops += accepted;
    }
    printf("%g %g\n", (now() - start) / sites / duration, hops / duration / sites);
}

/* The moves swap 10, 20 and 12, and the fourth has rate 0. It prints the current of species 1. */
static void species(double duration) {
    static const uint8_t move_of[9] = {3, 3, 3, 0, 3, 2, 1, 3, 3};
    const uint64_t sites = ring.sites, count = duration * ring.clock * sites;
    uint64_t counter = 1, made[4] = {0};
    double start = now();
    for (uint64_t attempt = 0; attempt < count; attempt++) {
        uint64_t word = bits(&counter), i = (word >> 32) * sites >> 32, j = after(i, sites);
        uint8_t left = ring.state[i], right = ring.state[j], move = move_of[3 * left + right];
        uint8_t accepted = (uint32_t)word < ring.chances[i][move], swap = (left ^ right) & -accepted;
        ring.state[i] = left ^ swap;
        ring.state[j] = right ^ swap;
        made[move] += accepted;
    }
    printf("%g %g\n", (now() - start) / sites / duration, (made[0] + made[2]) / duration / sites);
}

/* The contact process from one particle, by a list of the occupied sites. Each dies at rate 1, and
 * tries each of its neighbours at half of lambda. It prints the mean number at the end. */
static void contact(double duration, long runs) {
    static int active[MOST_BONDS];
    static uint8_t n[MOST_BONDS];
    const double lambda = 3.29785;
    uint64_t counter = 1;
    double start = now(), survivors = 0;
    for (long run = 0; run < runs; run++) {
        int count = 1;
        n[active[0] = MOST_BONDS / 2] = 1;
        for (double time = 0; count && (time -= log(1 - unit(&counter)) / (count * (1 + lambda))) < duration;) {
            uint64_t word = bits(&counter);
            int k = (word >> 32) * count >> 32, site = active[k];
            if ((uint32_t)word < UINT32_MAX / (1 + lambda)) n[site] = 0, active[k] = active[--count];
            else if (!n[site += word & 1 ? 1 : -1]) n[active[count++] = site] = 1;
        }
        survivors += count;
        while (count) n[active[--count]] = 0;
    }
    printf("%g %g\n", (now() - start) / runs, survivors / runs);
}

int main(int argc, char **argv) {
    if (argc != 4 + (argc > 1 && !strcmp(argv[1], "gillespie"))) return 2;
    long size = atol(argv[2]), count = atol(argv[3]);
    if (!strcmp(argv[1], "transfer")) transfer(size, count);
    else if (!strcmp(argv[1], "drawing")) drawing(size, count);
    else if (!strcmp(argv[1], "fused")) fused(size, count);
    else if (!strcmp(argv[1], "sweeps")) sweeps(size, count, 0.2);
    else if (!strcmp(argv[1], "pure")) sweeps(size, count, 0);
    else if (!strcmp(argv[1], "open")) open_sweeps(read_chain(argv[2]), count);
    else if (!strcmp(argv[1], "gillespie")) gillespie(read_chain(argv[2]), count, atoi(argv[4]));
    else if (!strcmp(argv[1], "kls")) read_ring(argv[2], 0.4, 0), kls(count);
    else if (!strcmp(argv[1], "species")) read_ring(argv[2], 0.25, 0.375), species(count);
    else if (!strcmp(argv[1], "events")) events(argv[2], atof(argv[3]));
    else if (!strcmp(argv[1], "contact")) contact(size, count);
    else if (!strcmp(argv[1], "young")) young(read_chain(argv[2]), count);
    else return 2;
    return 0;
}

// Attention of one new token for each row, on a CPU. paged_attention.py defines the sizes and builds this.
#include <string.h>

#include "numbers.h"

#if defined(__AVX512F__) && SIZE % 32 == 0
enum { LANES = 16 };
#define PLACES {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}
#else
enum { LANES = 8 };
#define PLACES {0, 1, 2, 3, 4, 5, 6, 7}
#endif
enum { VECTORS = SIZE / LANES, BLOCKS = PAGE / LANES };
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Words __attribute__((vector_size(4 * LANES), aligned(2), may_alias));
typedef Number Head[SIZE];
#define UNROLLED _Pragma("GCC unroll 32")

#if BFLOAT16
// A word holds two numbers. Taking the even ones, then the odd ones, is cheaper than keeping their order.
static inline Floats load(const Head head, int v) {
    Words pairs = ((const Words *)head)[v / 2];
    return v % 2 ? (Floats)(pairs & 0xffff0000) : (Floats)(pairs << 16);
}
static inline int place(int v, int lane) { return (v / 2 * LANES + lane) * 2 + v % 2; }
#else
static inline Floats load(const Head head, int v) { return ((const Floats *)head)[v]; }
static inline int place(int v, int lane) { return v * LANES + lane; }
#endif

typedef Head Page[PAGE];

static inline Floats choose(Ints mask, Floats yes, Floats no) {
    return (Floats)(((Ints)yes & mask) | ((Ints)no & ~mask));
}
static inline Floats larger(Floats a, Floats b) { return choose(a > b, a, b); }

// Lane i of the result is the sum of vector i. Overwrites the vectors.
static inline Floats totals(Floats vectors[LANES]) {
    Ints even = (Ints)PLACES * 2;
    UNROLLED for (int left = LANES / 2; left; left /= 2)
        UNROLLED for (int i = 0; i < left; i++) {
            Floats a = vectors[2 * i], b = vectors[2 * i + 1];
            vectors[i] = __builtin_shuffle(a, b, even) + __builtin_shuffle(a, b, even + 1);
        }
    return vectors[0];
}

// exp(x) for x <= 0, as 2^n exp(r) with r small.
static inline Floats exp_of_negative(Floats x) {
    x = larger((Floats){0} - 60, x);
    Ints n = __builtin_convertvector(x * 1.44269504f - 0.5f, Ints);
    Floats whole = __builtin_convertvector(n, Floats), r = x - whole * 0.693359375f + whole * 2.12194440e-4f;
    Floats series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
    return (Floats)((n + 127) << 23) * series;
}

// The softmax so far, for the query heads of one key head. Weights are taken from the top score, which stands in
// every lane, and are scaled down when that rises.
typedef struct { Floats query[REPEATS][VECTORS], sum[REPEATS][VECTORS], top[REPEATS], total[REPEATS]; } Reader;

static inline void fetch(const Head head) {
    UNROLLED for (size_t byte = 0; byte < sizeof(Head); byte += 64) __builtin_prefetch((const char *)head + byte);
}

// The processor cannot guess where the next page lies, `jump` heads on, so that is fetched meanwhile.
static inline void read_page(
    Reader *restrict reader, const Page keys, const Page values, int first, int end, int64_t jump
) {
    Floats weights[REPEATS][BLOCKS], sum[REPEATS][VECTORS];
    for (int b = 0; b < BLOCKS; b++) {
        Floats products[REPEATS][LANES];
        Ints places = (Ints)PLACES + b * LANES;
        for (int t = 0; t < LANES; t++) {
            fetch(keys[jump + b * LANES + t]);
            UNROLLED for (int r = 0; r < REPEATS; r++) {
                Floats *query = reader->query[r], product = query[0] * load(keys[b * LANES + t], 0);
                UNROLLED for (int v = 1; v < VECTORS; v++) product += query[v] * load(keys[b * LANES + t], v);
                products[r][t] = product;
            }
        }
        for (int r = 0; r < REPEATS; r++)
            weights[r][b] = choose((places >= first) & (places < end), totals(products[r]), (Floats){0} - INFINITY);
    }
    UNROLLED for (int r = 0; r < REPEATS; r++) {
        Floats top = reader->top[r];
        for (int b = 0; b < BLOCKS; b++) top = larger(top, weights[r][b]);
        UNROLLED for (int gap = 1; gap < LANES; gap *= 2) top = larger(top, __builtin_shuffle(top, (Ints)PLACES ^ gap));
        Floats kept = exp_of_negative(reader->top[r] - top);
        reader->top[r] = top, reader->total[r] *= kept;
        for (int b = 0; b < BLOCKS; b++) reader->total[r] += weights[r][b] = exp_of_negative(weights[r][b] - top);
        UNROLLED for (int v = 0; v < VECTORS; v++) sum[r][v] = reader->sum[r][v] * kept;
    }
    for (int t = first; t < end; t++) {
        fetch(values[jump + t]);
        UNROLLED for (int r = 0; r < REPEATS; r++)
            UNROLLED for (int v = 0; v < VECTORS; v++) sum[r][v] += ((float *)weights[r])[t] * load(values[t], v);
    }
    UNROLLED for (int r = 0; r < REPEATS; r++)
        UNROLLED for (int v = 0; v < VECTORS; v++) reader->sum[r][v] = sum[r][v];
}

void attend(
    int64_t rows, int64_t width, int64_t pages, int64_t window, int64_t value_stride, float scale,
    const int32_t table[][width], const int64_t *positions,
    Head queries[][HEADS][REPEATS], Head new_keys[][HEADS], Number new_values[][value_stride],
    Page keys[][pages], Page values[][pages], Head outputs[][HEADS][REPEATS]
) {
    // All are stored first, since the rows may be successive tokens of one sequence.
    for (int64_t row = 0; row < rows; row++)
        for (int k = 0; k < HEADS; k++) {
            int64_t page = table[row][positions[row] / PAGE], slot = positions[row] % PAGE;
            memcpy(keys[k][page][slot], new_keys[row][k], sizeof(Head));
            memcpy(values[k][page][slot], new_values[row] + k * SIZE, sizeof(Head));
        }
#pragma omp parallel for collapse(2) schedule(dynamic, 4)
    for (int k = 0; k < HEADS; k++)
        for (int64_t row = 0; row < rows; row++) {
            int64_t last = positions[row], first = window && window <= last ? last + 1 - window : 0;
            Reader reader = {0};
            for (int r = 0; r < REPEATS; r++) {
                reader.top[r] -= INFINITY;
                for (int v = 0; v < VECTORS; v++) reader.query[r][v] = load(queries[row][k][r], v) * scale;
            }
            for (int64_t p = first / PAGE; p <= last / PAGE; p++) {
                int from = p == first / PAGE ? first % PAGE : 0, end = p == last / PAGE ? last % PAGE + 1 : PAGE;
                int64_t page = table[row][p], next = table[row][p + (p < last / PAGE)];
                read_page(&reader, keys[k][page], values[k][page], from, end, (next - page) * PAGE);
            }
            for (int r = 0; r < REPEATS; r++) {
                Floats total = reader.total[r];
                for (int gap = 1; gap < LANES; gap *= 2) total += __builtin_shuffle(total, (Ints)PLACES ^ gap);
                for (int v = 0; v < VECTORS; v++) {
                    Floats mean = reader.sum[r][v] / total;
                    for (int lane = 0; lane < LANES; lane++) outputs[row][k][r][place(v, lane)] = narrow(mean[lane]);
                }
            }
        }
}

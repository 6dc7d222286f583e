// Attention of one new token for each row over a paged KV cache, on a CPU.
// paged_attention.py defines KV_HEADS, QUERIES_PER_KV, HEAD_DIM, PAGE_SIZE and BFLOAT16, and builds and calls this.
#include <string.h>

#include "numbers.h"

#if defined(__AVX512F__) && HEAD_DIM % 32 == 0
enum { LANES = 16 };
#define LANE_INDICES {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}
#else
enum { LANES = 8 };
#define LANE_INDICES {0, 1, 2, 3, 4, 5, 6, 7}
#endif
enum { VECTORS = HEAD_DIM / LANES, BLOCKS = PAGE_SIZE / LANES };
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Words __attribute__((vector_size(4 * LANES), aligned(2), may_alias));
typedef Scalar Head[HEAD_DIM];
#define UNROLLED _Pragma("GCC unroll 32")

// `load` returns vector v of a head in float32, and `feature_index` says which feature a lane of that vector holds.
#if BFLOAT16
// A word holds two numbers. Taking the even ones, then the odd ones, is cheaper than keeping their order.
static inline Floats load(const Head head, int v) {
    Words pairs = ((const Words *)head)[v / 2];
    return v % 2 ? (Floats)(pairs & 0xffff0000) : (Floats)(pairs << 16);
}
static inline int feature_index(int v, int lane) { return (v / 2 * LANES + lane) * 2 + v % 2; }
#else
static inline Floats load(const Head head, int v) { return ((const Floats *)head)[v]; }
static inline int feature_index(int v, int lane) { return v * LANES + lane; }
#endif

typedef Head Page[PAGE_SIZE];

// Takes each lane from `yes` where the mask is set, and from `no` elsewhere.
static inline Floats blend(Ints mask, Floats yes, Floats no) {
    return (Floats)(((Ints)yes & mask) | ((Ints)no & ~mask));
}
static inline Floats maximum(Floats a, Floats b) { return blend(a > b, a, b); }

// Returns a vector whose lane i is the sum of vector i. It overwrites the vectors.
static inline Floats sum_each(Floats vectors[LANES]) {
    Ints even = (Ints)LANE_INDICES * 2;
    UNROLLED for (int left = LANES / 2; left; left /= 2)
        UNROLLED for (int i = 0; i < left; i++) {
            Floats a = vectors[2 * i], b = vectors[2 * i + 1];
            vectors[i] = __builtin_shuffle(a, b, even) + __builtin_shuffle(a, b, even + 1);
        }
    return vectors[0];
}

// Returns exp(x) for x <= 0, as 2^n exp(r) with r small.
static inline Floats exp_of_negative(Floats x) {
    x = maximum((Floats){0} - 60, x);
    Ints n = __builtin_convertvector(x * 1.44269504f - 0.5f, Ints);
    Floats whole = __builtin_convertvector(n, Floats), r = x - whole * 0.693359375f + whole * 2.12194440e-4f;
    Floats series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
    return (Floats)((n + 127) << 23) * series;
}

// The online softmax for the query heads of one key-value head. Weights are relative to the largest score so far, and
// are scaled down when that rises.
typedef struct {
    Floats query[QUERIES_PER_KV][VECTORS];
    Floats sum[QUERIES_PER_KV][VECTORS];  // This is the weighted sum of the values.
    Floats max_score[QUERIES_PER_KV];  // Every lane holds the same number.
    Floats total[QUERIES_PER_KV];  // Its lanes add up to the sum of the weights.
} SoftmaxState;

static inline void prefetch(const Head head) {
    UNROLLED for (size_t byte = 0; byte < sizeof(Head); byte += 64) __builtin_prefetch((const char *)head + byte);
}

// Adds a page's slots from `first` up to `end` to the softmax. The processor cannot guess that the next page lies
// `next_page_offset` slots further on, so that page is prefetched meanwhile.
static inline void attend_to_page(
    SoftmaxState *restrict state, const Page keys, const Page values, int first, int end, int64_t next_page_offset
) {
    Floats weights[QUERIES_PER_KV][BLOCKS], sum[QUERIES_PER_KV][VECTORS];
    for (int b = 0; b < BLOCKS; b++) {
        Floats products[QUERIES_PER_KV][LANES];
        Ints slots = (Ints)LANE_INDICES + b * LANES;
        for (int t = 0; t < LANES; t++) {
            prefetch(keys[next_page_offset + b * LANES + t]);
            UNROLLED for (int r = 0; r < QUERIES_PER_KV; r++) {
                Floats *query = state->query[r], product = query[0] * load(keys[b * LANES + t], 0);
                UNROLLED for (int v = 1; v < VECTORS; v++) product += query[v] * load(keys[b * LANES + t], v);
                products[r][t] = product;
            }
        }
        for (int r = 0; r < QUERIES_PER_KV; r++)
            weights[r][b] = blend((slots >= first) & (slots < end), sum_each(products[r]), (Floats){0} - INFINITY);
    }
    UNROLLED for (int r = 0; r < QUERIES_PER_KV; r++) {
        Floats max_score = state->max_score[r];
        for (int b = 0; b < BLOCKS; b++) max_score = maximum(max_score, weights[r][b]);
        UNROLLED for (int gap = 1; gap < LANES; gap *= 2)
            max_score = maximum(max_score, __builtin_shuffle(max_score, (Ints)LANE_INDICES ^ gap));
        Floats rescale = exp_of_negative(state->max_score[r] - max_score);
        state->max_score[r] = max_score;
        state->total[r] *= rescale;
        for (int b = 0; b < BLOCKS; b++) {
            weights[r][b] = exp_of_negative(weights[r][b] - max_score);
            state->total[r] += weights[r][b];
        }
        UNROLLED for (int v = 0; v < VECTORS; v++) sum[r][v] = state->sum[r][v] * rescale;
    }
    for (int t = first; t < end; t++) {
        prefetch(values[next_page_offset + t]);
        UNROLLED for (int r = 0; r < QUERIES_PER_KV; r++)
            UNROLLED for (int v = 0; v < VECTORS; v++) sum[r][v] += ((float *)weights[r])[t] * load(values[t], v);
    }
    UNROLLED for (int r = 0; r < QUERIES_PER_KV; r++)
        UNROLLED for (int v = 0; v < VECTORS; v++) state->sum[r][v] = sum[r][v];
}

// Stores each row's new key and value in the cache, and computes its attention. A `window` of 0 means none.
void attend(
    int64_t rows, int64_t width, int64_t pages, int64_t window, int64_t value_stride, float scale,
    const int32_t page_table[][width], const int64_t *positions,
    Head queries[][KV_HEADS][QUERIES_PER_KV], Head new_keys[][KV_HEADS], Scalar new_values[][value_stride],
    Page keys[][pages], Page values[][pages], Head outputs[][KV_HEADS][QUERIES_PER_KV]
) {
    // All rows are stored first, since the rows may be successive tokens of one sequence.
    for (int64_t row = 0; row < rows; row++)
        for (int k = 0; k < KV_HEADS; k++) {
            int64_t page = page_table[row][positions[row] / PAGE_SIZE], slot = positions[row] % PAGE_SIZE;
            memcpy(keys[k][page][slot], new_keys[row][k], sizeof(Head));
            memcpy(values[k][page][slot], new_values[row] + k * HEAD_DIM, sizeof(Head));
        }
#pragma omp parallel for collapse(2) schedule(dynamic, 4)
    for (int k = 0; k < KV_HEADS; k++)
        for (int64_t row = 0; row < rows; row++) {
            int64_t last = positions[row], first = window && window <= last ? last + 1 - window : 0;
            SoftmaxState state = {0};
            for (int r = 0; r < QUERIES_PER_KV; r++) {
                state.max_score[r] -= INFINITY;
                for (int v = 0; v < VECTORS; v++) state.query[r][v] = load(queries[row][k][r], v) * scale;
            }
            for (int64_t p = first / PAGE_SIZE; p <= last / PAGE_SIZE; p++) {
                int from = p == first / PAGE_SIZE ? first % PAGE_SIZE : 0;
                int end = p == last / PAGE_SIZE ? last % PAGE_SIZE + 1 : PAGE_SIZE;
                int64_t page = page_table[row][p], next = page_table[row][p + (p < last / PAGE_SIZE)];
                attend_to_page(&state, keys[k][page], values[k][page], from, end, (next - page) * PAGE_SIZE);
            }
            for (int r = 0; r < QUERIES_PER_KV; r++) {
                Floats total = state.total[r];
                for (int gap = 1; gap < LANES; gap *= 2) total += __builtin_shuffle(total, (Ints)LANE_INDICES ^ gap);
                for (int v = 0; v < VECTORS; v++) {
                    Floats mean = state.sum[r][v] / total;
                    for (int lane = 0; lane < LANES; lane++)
                        outputs[row][k][r][feature_index(v, lane)] = from_float(mean[lane]);
                }
            }
        }
}

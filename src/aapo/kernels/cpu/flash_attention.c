// Flash attention over a packed row, and its gradient, on a CPU.
// flash_attention.py defines KV_HEADS, QUERIES_PER_KV, HEAD_DIM and BFLOAT16, and builds and calls this.
// Key j is seen by the tokens from j up to ends[j]. Queries lie across the lanes, so softmax needs no shuffles.
#ifdef __AVX512F__
#pragma GCC target("prefer-vector-width=512")
enum { LANES = 16, MAX_VECTORS = 4 };
#else
enum { LANES = 8, MAX_VECTORS = 2 };
#endif

#include <string.h>

#include "numbers.h"

// A tile has QUERIES queries, a chunk has KEYS keys, and ROWS rows of a matrix product are held in registers.
enum { QUERIES = 64, KEYS = 32, ROWS = 4 };
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef Scalar Head[HEAD_DIM];
typedef Head Token[KV_HEADS];
typedef float FloatHead[HEAD_DIM];
#define ALIGNED __attribute__((aligned(64)))
#define UNROLLED _Pragma("GCC unroll 4")

// Stores the matrix product of `a` and `b` in `out`, or with `accumulate` adds it.
static inline __attribute__((always_inline)) void multiply(
    int rows, int depth, int columns, const float *a, int row_stride, int column_stride, const float *b,
    float *out, int accumulate
) {
    int vectors = columns % (MAX_VECTORS * LANES) == 0 ? MAX_VECTORS : columns % (2 * LANES) == 0 ? 2 : 1;
    for (int row = 0; row < rows; row += ROWS)
        for (int column = 0; column < columns; column += vectors * LANES) {
            Floats sums[ROWS][MAX_VECTORS], *first = (Floats *)(out + row * columns + column);
            UNROLLED for (int r = 0; r < ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++)
                    sums[r][v] = accumulate ? first[r * columns / LANES + v] : (Floats){0};
            for (int i = 0; i < depth; i++)
                UNROLLED for (int r = 0; r < ROWS; r++)
                    UNROLLED for (int v = 0; v < vectors; v++)
                        sums[r][v] += a[(row + r) * row_stride + i * column_stride]
                            * ((Floats *)(b + i * columns + column))[v];
            UNROLLED for (int r = 0; r < ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++) first[r * columns / LANES + v] = sums[r][v];
        }
}

// The queries of one key-value head are numbered token by token, and a tile takes `count` of them from `first` on.
typedef struct {
    int head, first, count, window, next_key, positions[QUERIES];
    const int32_t *ends, *all_positions;
} Tile;

// A chunk holds the keys and values of `count` tokens, padded to `rows`, and their scores for a tile's queries.
typedef struct {
    float keys[KEYS][HEAD_DIM] ALIGNED, values[KEYS][HEAD_DIM], scores[KEYS][QUERIES];
    int count, rows, tokens[KEYS];
} Chunk;

static Tile make_tile(int head, int first, int tokens, int window, const int32_t *ends, const int32_t *positions) {
    int left = tokens * QUERIES_PER_KV - first;
    Tile tile = {head, first, left < QUERIES ? left : QUERIES, window, 0, {0}, ends, positions};
    for (int q = 0; q < tile.count; q++) tile.positions[q] = positions[(first + q) / QUERIES_PER_KV];
    return tile;
}

// Returns the index of a tile's query q in an array that has every query head of every token.
static inline int64_t query_index(const Tile *tile, int q) {
    return ((int64_t)(tile->first + q) / QUERIES_PER_KV * KV_HEADS + tile->head) * QUERIES_PER_KV
        + (tile->first + q) % QUERIES_PER_KV;
}

// Copies the tile's heads, times `scale`, into `rows`, and their transpose into `columns`. Unused places get zeros.
static void load_tile(const Tile *tile, const Head *from, float scale, FloatHead *rows, float columns[][QUERIES]) {
    for (int q = 0; q < tile->count; q++)
        SIMD_FOR(d, HEAD_DIM) rows[q][d] = to_float(from[query_index(tile, q)][d]) * scale;
    memset(rows[tile->count], 0, (QUERIES - tile->count) * sizeof(rows[0]));
    for (int d = 0; d < HEAD_DIM; d++) for (int q = 0; q < QUERIES; q++) columns[d][q] = rows[q][d];
}

// Copies `columns`, each times its scale, to the places of the tile's heads in `to`.
static void store_tile(const Tile *tile, const float columns[][QUERIES], const float *scales, Head *to) {
    for (int q = 0; q < tile->count; q++)
        SIMD_FOR(d, HEAD_DIM) to[query_index(tile, q)][d] = from_float(columns[d][q] * scales[q]);
}

// Gathers the next keys that any query of the tile sees, and scores them. Returns how many there are.
static int score_next_chunk(Tile *tile, const float *queries, const Token *keys, const Token *values, Chunk *to) {
    int first = tile->first / QUERIES_PER_KV, last = (tile->first + tile->count - 1) / QUERIES_PER_KV;
    int count = 0, j = tile->next_key;
    const int32_t *ends = tile->ends, *positions = tile->all_positions;
    int earliest = tile->positions[0];
    for (int q = 0; q < tile->count; q++) earliest = tile->positions[q] < earliest ? tile->positions[q] : earliest;
    for (; j <= last && count < KEYS; j++)
        if (ends[j] > first && earliest - positions[j] < tile->window) to->tokens[count++] = j;
    tile->next_key = j;
    to->count = count;
    to->rows = (count + ROWS - 1) / ROWS * ROWS;
    for (int k = 0; k < to->rows; k++) {
        int token = to->tokens[k < count ? k : 0];  // Padding rows are computed, but never read.
        SIMD_FOR(d, HEAD_DIM) to->keys[k][d] = to_float(keys[token][tile->head][d]);
        SIMD_FOR(d, HEAD_DIM) to->values[k][d] = to_float(values[token][tile->head][d]);
    }
    multiply(to->rows, HEAD_DIM, QUERIES, *to->keys, HEAD_DIM, 1, queries, *to->scores, 0);
    for (int k = 0; k < count; k++) {
        int token = to->tokens[k];
        int from = token * QUERIES_PER_KV - tile->first, end = ends[token] * QUERIES_PER_KV - tile->first;
        int position = positions[token], window = tile->window;
#pragma omp simd
        for (int q = 0; q < QUERIES; q++) {
            int is_seen = (q >= from) & (q < end) & (tile->positions[q] - position < window);
            to->scores[k][q] = is_seen ? to->scores[k][q] : -INFINITY;
        }
    }
    return count;
}

// Computes the outputs by an online softmax, and each query's log-sum-exp for the backward pass.
void forward(
    int64_t tokens, int64_t window, float scale, const int32_t *ends, const int32_t *positions,
    const Head *queries, const Token *keys, const Token *values, Head *outputs, float *logsumexps
) {
#pragma omp parallel for collapse(2) schedule(dynamic)
    for (int head = 0; head < KV_HEADS; head++)
        for (int first = 0; first < tokens * QUERIES_PER_KV; first += QUERIES) {
            Tile tile = make_tile(head, first, tokens, window, ends, positions);
            float rows[QUERIES][HEAD_DIM] ALIGNED, query[HEAD_DIM][QUERIES] ALIGNED;
            float sums[HEAD_DIM][QUERIES] ALIGNED = {0};
            float max_scores[QUERIES], totals[QUERIES] = {0}, rescale[QUERIES];
            Chunk chunk;
            load_tile(&tile, queries, scale, rows, query);
            SIMD_FOR(q, QUERIES) max_scores[q] = -1e30f;
            while (score_next_chunk(&tile, *query, keys, values, &chunk)) {
                SIMD_FOR(q, QUERIES) rescale[q] = max_scores[q];
                for (int k = 0; k < chunk.count; k++)
                    SIMD_FOR(q, QUERIES)
                        max_scores[q] = chunk.scores[k][q] > max_scores[q] ? chunk.scores[k][q] : max_scores[q];
                SIMD_FOR(q, QUERIES) {
                    rescale[q] = fast_exp(rescale[q] - max_scores[q]);
                    totals[q] *= rescale[q];
                }
                for (int d = 0; d < HEAD_DIM; d++) SIMD_FOR(q, QUERIES) sums[d][q] *= rescale[q];
                for (int k = 0; k < chunk.count; k++) SIMD_FOR(q, QUERIES) {
                    chunk.scores[k][q] = fast_exp(chunk.scores[k][q] - max_scores[q]);
                    totals[q] += chunk.scores[k][q];
                }
                multiply(HEAD_DIM, chunk.count, QUERIES, *chunk.values, 1, HEAD_DIM, *chunk.scores, *sums, 1);
            }
            for (int q = 0; q < tile.count; q++) logsumexps[query_index(&tile, q)] = max_scores[q] + logf(totals[q]);
            SIMD_FOR(q, QUERIES) totals[q] = 1 / totals[q];
            store_tile(&tile, sums, totals, outputs);
        }
}

// Adds the product of `weights` and the tile's `rows` to the gradients of the chunk's keys or values.
static void add_kv_gradient(
    const Tile *tile, const Chunk *chunk, float *weights, float *rows, FloatHead to[][KV_HEADS]
) {
    float products[KEYS][HEAD_DIM] ALIGNED;
    multiply(chunk->rows, tile->count, HEAD_DIM, weights, QUERIES, 1, rows, *products, 0);
    for (int k = 0; k < chunk->count; k++) SIMD_FOR(d, HEAD_DIM) to[chunk->tokens[k]][tile->head][d] += products[k][d];
}

// Computes the gradients. The tiles are dealt out to splits, and each split has its own partial gradients of the keys
// and values, so that no threads race. The caller adds those up.
void backward(
    int64_t tokens, int64_t window, int64_t splits, float scale, const int32_t *ends, const int32_t *positions,
    const Head *queries, const Token *keys, const Token *values, const Head *outputs, const float *logsumexps,
    const Head *grad_outputs, Head *grad_queries,
    FloatHead grad_keys[][tokens][KV_HEADS], FloatHead grad_values[][tokens][KV_HEADS]
) {
#pragma omp parallel for collapse(2) schedule(dynamic)
    for (int head = 0; head < KV_HEADS; head++)
        for (int split = 0; split < splits; split++)
            for (int first = split * QUERIES; first < tokens * QUERIES_PER_KV; first += splits * QUERIES) {
                Tile tile = make_tile(head, first, tokens, window, ends, positions);
                float query_rows[QUERIES][HEAD_DIM] ALIGNED, query[HEAD_DIM][QUERIES] ALIGNED;
                float grad_rows[QUERIES][HEAD_DIM] ALIGNED, grad[HEAD_DIM][QUERIES] ALIGNED;
                float sums[HEAD_DIM][QUERIES] ALIGNED = {0}, grad_scores[KEYS][QUERIES] ALIGNED;
                float logsumexp[QUERIES] = {0}, delta[QUERIES] = {0}, scales[QUERIES];
                Chunk chunk;
                load_tile(&tile, queries, scale, query_rows, query);
                load_tile(&tile, grad_outputs, 1, grad_rows, grad);
                for (int q = 0; q < tile.count; q++) {
                    float sum = 0;
                    SIMD_SUM(d, HEAD_DIM) sum += grad_rows[q][d] * to_float(outputs[query_index(&tile, q)][d]);
                    delta[q] = sum;
                    logsumexp[q] = logsumexps[query_index(&tile, q)];
                    scales[q] = scale;
                }
                while (score_next_chunk(&tile, *query, keys, values, &chunk)) {
                    multiply(chunk.rows, HEAD_DIM, QUERIES, *chunk.values, HEAD_DIM, 1, *grad, *grad_scores, 0);
                    for (int k = 0; k < chunk.count; k++) SIMD_FOR(q, QUERIES) {
                        chunk.scores[k][q] = fast_exp(chunk.scores[k][q] - logsumexp[q]);
                        grad_scores[k][q] = chunk.scores[k][q] * (grad_scores[k][q] - delta[q]);
                    }
                    multiply(HEAD_DIM, chunk.count, QUERIES, *chunk.keys, 1, HEAD_DIM, *grad_scores, *sums, 1);
                    add_kv_gradient(&tile, &chunk, *grad_scores, *query_rows, grad_keys[split]);
                    add_kv_gradient(&tile, &chunk, *chunk.scores, *grad_rows, grad_values[split]);
                }
                store_tile(&tile, sums, scales, grad_queries);
            }
}

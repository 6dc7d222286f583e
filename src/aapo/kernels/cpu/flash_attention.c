// Attention over a packed row and its gradient, on a CPU. flash_attention.py defines the sizes and builds this.
// Key j is seen by the tokens from j up to ends[j]. Queries lie across the lanes, so softmax needs no shuffles.
#ifdef __AVX512F__
#pragma GCC target("prefer-vector-width=512")
enum { LANES = 16, MOST_VECTORS = 4 };
#else
enum { LANES = 8, MOST_VECTORS = 2 };
#endif

#include <string.h>

#include "numbers.h"

enum { QUERIES = 64, KEYS = 32, ROWS = 4 };  // of a tile, of a chunk, and of a product held in registers
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef Number Head[SIZE];
typedef Head Token[HEADS];
typedef float Wide[SIZE];
#define ALIGNED __attribute__((aligned(64)))
#define UNROLLED _Pragma("GCC unroll 4")

// out (+)= a b, where a's element (row, i) is at row * across + i * along.
static inline __attribute__((always_inline)) void multiply(
    int rows, int depth, int columns, const float *a, int across, int along, const float *b, float *out, int adds
) {
    int vectors = columns % (MOST_VECTORS * LANES) == 0 ? MOST_VECTORS : columns % (2 * LANES) == 0 ? 2 : 1;
    for (int row = 0; row < rows; row += ROWS)
        for (int column = 0; column < columns; column += vectors * LANES) {
            Floats sums[ROWS][MOST_VECTORS], *first = (Floats *)(out + row * columns + column);
            UNROLLED for (int r = 0; r < ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++)
                    sums[r][v] = adds ? first[r * columns / LANES + v] : (Floats){0};
            for (int i = 0; i < depth; i++)
                UNROLLED for (int r = 0; r < ROWS; r++)
                    UNROLLED for (int v = 0; v < vectors; v++)
                        sums[r][v] += a[(row + r) * across + i * along] * ((Floats *)(b + i * columns + column))[v];
            UNROLLED for (int r = 0; r < ROWS; r++)
                UNROLLED for (int v = 0; v < vectors; v++) first[r * columns / LANES + v] = sums[r][v];
        }
}

// The queries of one key head are numbered token by token, and a tile takes the next QUERIES of them.
typedef struct {
    int head, first, count, window, next_key, positions[QUERIES];
    const int32_t *ends, *all_positions;
} Tile;

typedef struct {
    float keys[KEYS][SIZE] ALIGNED, values[KEYS][SIZE], scores[KEYS][QUERIES];
    int count, rows, tokens[KEYS];
} Chunk;

static Tile open_tile(int head, int first, int tokens, int window, const int32_t *ends, const int32_t *positions) {
    int left = tokens * REPEATS - first;
    Tile tile = {head, first, left < QUERIES ? left : QUERIES, window, 0, {0}, ends, positions};
    for (int q = 0; q < tile.count; q++) tile.positions[q] = positions[(first + q) / REPEATS];
    return tile;
}

// Where a tile's query stands among all tokens' heads.
static inline int64_t place(const Tile *tile, int q) {
    return ((int64_t)(tile->first + q) / REPEATS * HEADS + tile->head) * REPEATS + (tile->first + q) % REPEATS;
}

static void read_queries(const Tile *tile, const Head *from, float scale, Wide *rows, float columns[][QUERIES]) {
    for (int q = 0; q < tile->count; q++) EACH(d, SIZE) rows[q][d] = widen(from[place(tile, q)][d]) * scale;
    memset(rows[tile->count], 0, (QUERIES - tile->count) * sizeof(rows[0]));
    for (int d = 0; d < SIZE; d++) for (int q = 0; q < QUERIES; q++) columns[d][q] = rows[q][d];
}

static void write_queries(const Tile *tile, const float columns[][QUERIES], const float *scales, Head *to) {
    for (int q = 0; q < tile->count; q++) EACH(d, SIZE) to[place(tile, q)][d] = narrow(columns[d][q] * scales[q]);
}

// Gathers the next keys that any query of the tile sees, and scores them. Returns how many there are.
static int next_chunk(Tile *tile, const float *queries, const Token *keys, const Token *values, Chunk *to) {
    int first = tile->first / REPEATS, last = (tile->first + tile->count - 1) / REPEATS, count = 0, j = tile->next_key;
    const int32_t *ends = tile->ends, *positions = tile->all_positions;
    int earliest = tile->positions[0];
    for (int q = 0; q < tile->count; q++) earliest = tile->positions[q] < earliest ? tile->positions[q] : earliest;
    for (; j <= last && count < KEYS; j++)
        if (ends[j] > first && earliest - positions[j] < tile->window) to->tokens[count++] = j;
    tile->next_key = j, to->count = count, to->rows = (count + ROWS - 1) / ROWS * ROWS;
    for (int k = 0; k < to->rows; k++) {
        int token = to->tokens[k < count ? k : 0];  // spare rows are computed, and never read
        EACH(d, SIZE) to->keys[k][d] = widen(keys[token][tile->head][d]);
        EACH(d, SIZE) to->values[k][d] = widen(values[token][tile->head][d]);
    }
    multiply(to->rows, SIZE, QUERIES, *to->keys, SIZE, 1, queries, *to->scores, 0);
    for (int k = 0; k < count; k++) {
        int token = to->tokens[k], from = token * REPEATS - tile->first, end = ends[token] * REPEATS - tile->first;
        int position = positions[token], window = tile->window;
#pragma omp simd
        for (int q = 0; q < QUERIES; q++) {
            int is_seen = (q >= from) & (q < end) & (tile->positions[q] - position < window);
            to->scores[k][q] = is_seen ? to->scores[k][q] : -INFINITY;
        }
    }
    return count;
}

void forward(
    int64_t tokens, int64_t window, float scale, const int32_t *ends, const int32_t *positions,
    const Head *queries, const Token *keys, const Token *values, Head *outputs, float *logsums
) {
#pragma omp parallel for collapse(2) schedule(dynamic)
    for (int head = 0; head < HEADS; head++)
        for (int first = 0; first < tokens * REPEATS; first += QUERIES) {
            Tile tile = open_tile(head, first, tokens, window, ends, positions);
            float rows[QUERIES][SIZE] ALIGNED, query[SIZE][QUERIES] ALIGNED, sums[SIZE][QUERIES] ALIGNED = {0};
            float tops[QUERIES], totals[QUERIES] = {0}, kept[QUERIES];
            Chunk chunk;
            read_queries(&tile, queries, scale, rows, query);
            EACH(q, QUERIES) tops[q] = -1e30f;
            while (next_chunk(&tile, *query, keys, values, &chunk)) {
                EACH(q, QUERIES) kept[q] = tops[q];
                for (int k = 0; k < chunk.count; k++)
                    EACH(q, QUERIES) tops[q] = chunk.scores[k][q] > tops[q] ? chunk.scores[k][q] : tops[q];
                EACH(q, QUERIES) totals[q] *= kept[q] = exponential(kept[q] - tops[q]);
                for (int d = 0; d < SIZE; d++) EACH(q, QUERIES) sums[d][q] *= kept[q];
                for (int k = 0; k < chunk.count; k++)
                    EACH(q, QUERIES) totals[q] += chunk.scores[k][q] = exponential(chunk.scores[k][q] - tops[q]);
                multiply(SIZE, chunk.count, QUERIES, *chunk.values, 1, SIZE, *chunk.scores, *sums, 1);
            }
            for (int q = 0; q < tile.count; q++) logsums[place(&tile, q)] = tops[q] + logf(totals[q]);
            EACH(q, QUERIES) totals[q] = 1 / totals[q];
            write_queries(&tile, sums, totals, outputs);
        }
}

// Adds weights times the tile's rows to the gradients of the chunk's tokens.
static void add_to_keys(const Tile *tile, const Chunk *chunk, float *weights, float *rows, Wide to[][HEADS]) {
    float shares[KEYS][SIZE] ALIGNED;
    multiply(chunk->rows, tile->count, SIZE, weights, QUERIES, 1, rows, *shares, 0);
    for (int k = 0; k < chunk->count; k++) EACH(d, SIZE) to[chunk->tokens[k]][tile->head][d] += shares[k][d];
}

// Tiles are dealt out to parts, and each part has sums of its own for keys and values, so that no threads race.
void backward(
    int64_t tokens, int64_t window, int64_t parts, float scale, const int32_t *ends, const int32_t *positions,
    const Head *queries, const Token *keys, const Token *values, const Head *outputs, const float *logsums,
    const Head *pulls, Head *of_queries, Wide of_keys[][tokens][HEADS], Wide of_values[][tokens][HEADS]
) {
#pragma omp parallel for collapse(2) schedule(dynamic)
    for (int head = 0; head < HEADS; head++)
        for (int part = 0; part < parts; part++)
            for (int first = part * QUERIES; first < tokens * REPEATS; first += parts * QUERIES) {
                Tile tile = open_tile(head, first, tokens, window, ends, positions);
                float query_rows[QUERIES][SIZE] ALIGNED, query[SIZE][QUERIES] ALIGNED;
                float pull_rows[QUERIES][SIZE] ALIGNED, pull[SIZE][QUERIES] ALIGNED;
                float sums[SIZE][QUERIES] ALIGNED = {0}, of_scores[KEYS][QUERIES] ALIGNED;
                float logsum[QUERIES] = {0}, mean[QUERIES] = {0}, scales[QUERIES];
                Chunk chunk;
                read_queries(&tile, queries, scale, query_rows, query);
                read_queries(&tile, pulls, 1, pull_rows, pull);
                for (int q = 0; q < tile.count; q++) {
                    float sum = 0;
                    SUM(d, SIZE) sum += pull_rows[q][d] * widen(outputs[place(&tile, q)][d]);
                    mean[q] = sum, logsum[q] = logsums[place(&tile, q)], scales[q] = scale;
                }
                while (next_chunk(&tile, *query, keys, values, &chunk)) {
                    multiply(chunk.rows, SIZE, QUERIES, *chunk.values, SIZE, 1, *pull, *of_scores, 0);
                    for (int k = 0; k < chunk.count; k++) EACH(q, QUERIES) {
                        chunk.scores[k][q] = exponential(chunk.scores[k][q] - logsum[q]);
                        of_scores[k][q] = chunk.scores[k][q] * (of_scores[k][q] - mean[q]);
                    }
                    multiply(SIZE, chunk.count, QUERIES, *chunk.keys, 1, SIZE, *of_scores, *sums, 1);
                    add_to_keys(&tile, &chunk, *of_scores, *query_rows, of_keys[part]);
                    add_to_keys(&tile, &chunk, *chunk.scores, *pull_rows, of_values[part]);
                }
                write_queries(&tile, sums, scales, of_queries);
            }
}

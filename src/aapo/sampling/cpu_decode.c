// Attention of one new token for each row, on a CPU. cpu_decode.py defines the sizes and builds this.
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { LANES = 8, VECTORS = SIZE / LANES };
typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t Words __attribute__((vector_size(4 * LANES), aligned(2), may_alias));

#if BFLOAT16
// A word holds two numbers. Taking the even ones, then the odd ones, is cheaper than keeping their order.
typedef uint16_t Head[SIZE];
static inline Floats load(const Head head, int v) {
    Words pairs = ((const Words *)head)[v / 2];
    return v % 2 ? (Floats)(pairs & 0xffff0000) : (Floats)(pairs << 16);
}
static inline int place(int v, int lane) { return (v / 2 * LANES + lane) * 2 + v % 2; }
#else
typedef float Head[SIZE];
static inline Floats load(const Head head, int v) { return ((const Floats *)head)[v]; }
static inline int place(int v, int lane) { return v * LANES + lane; }
#endif

static inline float dot(const Floats query[VECTORS], const Head key) {
    Floats sum = {0};
#pragma GCC unroll 32
    for (int v = 0; v < VECTORS; v++) sum += query[v] * load(key, v);
    sum += __builtin_shuffle(sum, (Words){4, 5, 6, 7, 0, 1, 2, 3});
    sum += __builtin_shuffle(sum, (Words){2, 3, 0, 1, 6, 7, 4, 5});
    return sum[0] + sum[1];
}

// The keys or the values that one row sees: its prompt's, then its own.
typedef struct { Head *prompt, *own; int64_t prompt_length; } Past;
static inline const Head *at(Past past, int64_t t) {
    return t < past.prompt_length ? past.prompt + t : past.own + (t - past.prompt_length);
}

static void attend_head(
    const Head head, Past keys, Past values, int64_t first, int64_t end, float scale, float *weights, float *output
) {
    Floats query[VECTORS], sum[VECTORS] = {0};
    float top = -INFINITY, total = 0;
    for (int v = 0; v < VECTORS; v++) query[v] = load(head, v) * scale;
    for (int64_t t = first; t < end; t++) {
        weights[t] = dot(query, *at(keys, t));
        top = weights[t] > top ? weights[t] : top;
    }
    for (int64_t t = first; t < end; t++) total += weights[t] = expf(weights[t] - top);
    for (int64_t t = first; t < end; t++)
#pragma GCC unroll 32
        for (int v = 0; v < VECTORS; v++) sum[v] += weights[t] * load(*at(values, t), v);
#pragma GCC unroll 32
    for (int v = 0; v < VECTORS; v++) {
        Floats mean = sum[v] / total;
        for (int lane = 0; lane < LANES; lane++) output[place(v, lane)] = mean[lane];
    }
}

void attend(
    int64_t rows, int64_t prompt_room, int64_t row_room, int64_t window, float scale,
    const int64_t *slots, const int64_t *prompt_lengths, const int64_t *columns,
    Head queries[][HEADS][REPEATS], Head new_keys[][HEADS], Head new_values[][HEADS],
    Head prompt_keys[][HEADS][prompt_room], Head prompt_values[][HEADS][prompt_room],
    Head row_keys[][HEADS][row_room], Head row_values[][HEADS][row_room],
    float scratch[][HEADS][prompt_room + row_room], float outputs[][HEADS][REPEATS][SIZE]
) {
#pragma omp parallel for collapse(2) schedule(dynamic)
    for (int k = 0; k < HEADS; k++) {
        for (int64_t row = 0; row < rows; row++) {
            Past keys = {prompt_keys[slots[row]][k], row_keys[row][k], prompt_lengths[row]};
            Past values = {prompt_values[slots[row]][k], row_values[row][k], prompt_lengths[row]};
            memcpy(keys.own[columns[row]], new_keys[row][k], sizeof(Head));
            memcpy(values.own[columns[row]], new_values[row][k], sizeof(Head));
            int64_t end = prompt_lengths[row] + columns[row] + 1, first = window && window < end ? end - window : 0;
            for (int r = 0; r < REPEATS; r++)
                attend_head(queries[row][k][r], keys, values, first, end, scale, scratch[row][k], outputs[row][k][r]);
        }
    }
}

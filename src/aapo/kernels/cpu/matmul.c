// Multiplies a few rows of bfloat16 by a packed weight. matmul.py packs the weight, and builds and calls this.
// A panel holds the weights of 32 output features. The next panel is prefetched while one is multiplied.
#include <immintrin.h>
#include <stdint.h>

enum { LANES = 16, PANEL_WIDTH = 2 * LANES, MAX_ROWS = 12 };
typedef uint16_t Scalar;
typedef uint32_t Pair __attribute__((aligned(2), may_alias));  // These are two neighbouring input features.
#define UNROLLED _Pragma("GCC unroll 32")

// Multiplies up to MAX_ROWS rows by one panel. The caller makes `rows` a constant, so that the sums stay in registers.
static inline __attribute__((always_inline)) void multiply_tile(
    int rows, int64_t pairs, int64_t width, const Pair *input, const Pair *panel, const Scalar *bias, Scalar *output,
    const char *prefetch, int64_t prefetch_step
) {
    __m512 sums[MAX_ROWS][2];
    UNROLLED for (int half = 0; half < 2; half++) {
        __m256i stored = _mm256_loadu_si256((const __m256i *)bias + half);
        __m512 start = (__m512)_mm512_slli_epi32(_mm512_cvtepu16_epi32(stored), 16);
        UNROLLED for (int row = 0; row < rows; row++) sums[row][half] = start;
    }
    for (int64_t k = 0; k < pairs; k++, prefetch += prefetch_step) {
        _mm_prefetch(prefetch, _MM_HINT_T0);
        _mm_prefetch(prefetch + prefetch_step / 2, _MM_HINT_T0);
        __m512bh left = (__m512bh)_mm512_loadu_si512(panel + k * PANEL_WIDTH);
        __m512bh right = (__m512bh)_mm512_loadu_si512(panel + k * PANEL_WIDTH + LANES);
        UNROLLED for (int row = 0; row < rows; row++) {
            __m512bh pair = (__m512bh)_mm512_set1_epi32(input[row * pairs + k]);
            sums[row][0] = _mm512_dpbf16_ps(sums[row][0], pair, left);
            sums[row][1] = _mm512_dpbf16_ps(sums[row][1], pair, right);
        }
    }
    UNROLLED for (int row = 0; row < rows; row++)
        _mm512_storeu_si512(output + row * width, (__m512i)_mm512_cvtne2ps_pbh(sums[row][1], sums[row][0]));
}

// Computes output = input weight^T + bias. `input` is [rows][pairs], and `weight` is [panels][pairs][PANEL_WIDTH].
void multiply(int64_t rows, int64_t pairs, int64_t panels, const Pair *input, const Pair *weight, const Scalar *bias,
        Scalar *output) {
    if (!rows) return;
    int64_t tiles = (rows + MAX_ROWS - 1) / MAX_ROWS, width = panels * PANEL_WIDTH;
    // Each tile of rows prefetches its share of the next panel.
    int64_t prefetch_step = (PANEL_WIDTH * sizeof(Pair) + tiles - 1) / tiles;
#pragma omp parallel for schedule(static)
    for (int64_t p = 0; p < panels; p++) {
        const Pair *panel = weight + p * pairs * PANEL_WIDTH;
        for (int64_t t = 0; t < tiles; t++) {
            int64_t first = rows * t / tiles;
            const char *prefetch = (const char *)(panel + pairs * PANEL_WIDTH) + t * pairs * prefetch_step;
#define TILE(count) case count: multiply_tile(count, pairs, width, input + first * pairs, panel, \
        bias + p * PANEL_WIDTH, output + first * width + p * PANEL_WIDTH, prefetch, prefetch_step); break;
            switch (rows * (t + 1) / tiles - first) {
                TILE(1) TILE(2) TILE(3) TILE(4) TILE(5) TILE(6) TILE(7) TILE(8) TILE(9) TILE(10) TILE(11) TILE(12)
            }
        }
    }
}

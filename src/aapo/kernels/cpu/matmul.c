// A few rows of bfloat16 times a packed weight, which is fetched from memory while the last part is multiplied.
#include <immintrin.h>
#include <stdint.h>

enum { LANES = 16, PANEL = 2 * LANES, MOST_ROWS = 12 };
typedef uint16_t Number;
typedef uint32_t Pair __attribute__((aligned(2), may_alias));  // neighbours along the summed dimension
#define UNROLLED _Pragma("GCC unroll 32")

// Its caller makes `rows` a constant, so that the sums stay in registers.
static inline __attribute__((always_inline)) void tile(int rows, int64_t pairs, int64_t width, const Pair *input,
        const Pair *panel, const Number *bias, Number *output, const char *ahead, int64_t pace) {
    __m512 sums[MOST_ROWS][2];
    UNROLLED for (int half = 0; half < 2; half++) {
        __m256i stored = _mm256_loadu_si256((const __m256i *)bias + half);
        __m512 start = (__m512)_mm512_slli_epi32(_mm512_cvtepu16_epi32(stored), 16);
        UNROLLED for (int row = 0; row < rows; row++) sums[row][half] = start;
    }
    for (int64_t k = 0; k < pairs; k++, ahead += pace) {
        _mm_prefetch(ahead, _MM_HINT_T0);
        _mm_prefetch(ahead + pace / 2, _MM_HINT_T0);
        __m512bh left = (__m512bh)_mm512_loadu_si512(panel + k * PANEL);
        __m512bh right = (__m512bh)_mm512_loadu_si512(panel + k * PANEL + LANES);
        UNROLLED for (int row = 0; row < rows; row++) {
            __m512bh pair = (__m512bh)_mm512_set1_epi32(input[row * pairs + k]);
            sums[row][0] = _mm512_dpbf16_ps(sums[row][0], pair, left);
            sums[row][1] = _mm512_dpbf16_ps(sums[row][1], pair, right);
        }
    }
    UNROLLED for (int row = 0; row < rows; row++)
        _mm512_storeu_si512(output + row * width, (__m512i)_mm512_cvtne2ps_pbh(sums[row][1], sums[row][0]));
}

// `weight` is [panels][pairs][PANEL].
void multiply(int64_t rows, int64_t pairs, int64_t panels, const Pair *input, const Pair *weight, const Number *bias,
        Number *output) {
    if (!rows) return;
    int64_t tiles = (rows + MOST_ROWS - 1) / MOST_ROWS, width = panels * PANEL;
    int64_t pace = (PANEL * sizeof(Pair) + tiles - 1) / tiles;  // each tile fetches its share of the next panel
#pragma omp parallel for schedule(static)
    for (int64_t p = 0; p < panels; p++) {
        const Pair *panel = weight + p * pairs * PANEL;
        for (int64_t t = 0; t < tiles; t++) {
            int64_t first = rows * t / tiles;
            const char *ahead = (const char *)(panel + pairs * PANEL) + t * pairs * pace;
#define TILE(count) case count: tile(count, pairs, width, input + first * pairs, panel, bias + p * PANEL, \
        output + first * width + p * PANEL, ahead, pace); break;
            switch (rows * (t + 1) / tiles - first) {
                TILE(1) TILE(2) TILE(3) TILE(4) TILE(5) TILE(6) TILE(7) TILE(8) TILE(9) TILE(10) TILE(11) TILE(12)
            }
        }
    }
}

// Stored numbers, which are float32 or bfloat16, and arithmetic on them in float32.
#include <math.h>
#include <stdint.h>

typedef union { float value; uint32_t bits; } Word;

#if BFLOAT16
typedef uint16_t Number;
static inline float widen(Number x) { return (Word){.bits = (uint32_t)x << 16}.value; }
static inline Number narrow(float x) {
    uint32_t bits = (Word){x}.bits;
    return (bits + 0x7fff + (bits >> 16 & 1)) >> 16;  // to the nearest, and ties to even
}
#else
typedef float Number;
static inline float widen(Number x) { return x; }
static inline Number narrow(float x) { return x; }
#endif

#define EACH(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)
#define SUM(i, count) _Pragma("omp simd reduction(+ : sum)") for (int64_t i = 0; i < (count); i++)

// exp(x) as 2^n exp(r) with r small. Unlike libm's it vectorises, and it never gives a slow subnormal number.
static inline float exponential(float x) {
    float bounded = x < -60 ? -60 : x > 60 ? 60 : x;
    int32_t n = (int32_t)(bounded * 1.44269504f + 127.5f) - 127;
    float r = bounded - n * 0.693359375f + n * 2.12194440e-4f;
    float series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
    return x < -60 ? 0 : (Word){.bits = (uint32_t)(n + 127) << 23}.value * series;
}

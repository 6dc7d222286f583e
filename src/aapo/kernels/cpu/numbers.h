// Helpers for the C kernels. A Scalar is stored as float32 or, if BFLOAT16 is 1, as bfloat16. Arithmetic is in float32.
#include <math.h>
#include <stdint.h>

typedef union { float value; uint32_t bits; } FloatBits;

#if BFLOAT16
typedef uint16_t Scalar;
static inline float to_float(Scalar x) { return (FloatBits){.bits = (uint32_t)x << 16}.value; }
static inline Scalar from_float(float x) {
    uint32_t bits = (FloatBits){x}.bits;
    return (bits + 0x7fff + (bits >> 16 & 1)) >> 16;  // This rounds to the nearest, and ties to even.
}
#else
typedef float Scalar;
static inline float to_float(Scalar x) { return x; }
static inline Scalar from_float(float x) { return x; }
#endif

// These are vectorised loops of i from 0 to count. The body of SIMD_SUM may add to a variable that is named `sum`.
#define SIMD_FOR(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)
#define SIMD_SUM(i, count) _Pragma("omp simd reduction(+ : sum)") for (int64_t i = 0; i < (count); i++)

// Returns exp(x), as 2^n exp(r) with r small. Unlike expf it vectorises, and it never gives a slow subnormal number.
static inline float fast_exp(float x) {
    float bounded = x < -60 ? -60 : x > 60 ? 60 : x;
    int32_t n = (int32_t)(bounded * 1.44269504f + 127.5f) - 127;
    float r = bounded - n * 0.693359375f + n * 2.12194440e-4f;
    float series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
    return x < -60 ? 0 : (FloatBits){.bits = (uint32_t)(n + 127) << 23}.value * series;
}

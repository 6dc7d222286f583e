// The operations between matrix products, each in one pass over its rows. fused_ops.py builds and calls this.
// All arithmetic is in float32, and no result depends on the number of threads.
#include "numbers.h"

// A small input stays on one thread, because waking the others costs more than a few thousand numbers do.
#define FOR_EACH_ROW _Pragma("omp parallel for if (rows * size > 16384)") for (int64_t row = 0; row < rows; row++)

// Computes the RMS norm of each row. `inverse_rms` is filled in for the backward pass, unless it is null.
void rms_norm(int64_t rows, int64_t size, float epsilon, const Scalar x[][size], const Scalar *weight,
              Scalar out[][size], float *inverse_rms) {
    FOR_EACH_ROW {
        float sum = 0;
        SIMD_SUM(i, size) sum += to_float(x[row][i]) * to_float(x[row][i]);
        float scale = 1 / sqrtf(sum / size + epsilon);
        SIMD_FOR(i, size) out[row][i] = from_float(to_float(x[row][i]) * scale * to_float(weight[i]));
        if (inverse_rms) inverse_rms[row] = scale;
    }
}

// Computes the norm's gradients. The weight's is a partial sum for every `rows_per_sum` rows, which the caller adds up.
void rms_norm_backward(int64_t rows, int64_t size, int64_t rows_per_sum, const Scalar grad[][size],
                       const Scalar x[][size], const Scalar *weight, const float *inverse_rms, Scalar grad_x[][size],
                       float grad_weight[][size]) {
#pragma omp parallel for if (rows * size > 16384)
    for (int64_t first = 0; first < rows; first += rows_per_sum)
        for (int64_t row = first; row < first + rows_per_sum && row < rows; row++) {
            float sum = 0, scale = inverse_rms[row];
            SIMD_SUM(i, size) sum += to_float(grad[row][i]) * to_float(weight[i]) * to_float(x[row][i]);
            float projection = sum * scale * scale / size;
            SIMD_FOR(i, size) {
                float upstream = to_float(grad[row][i]), value = to_float(x[row][i]);
                grad_x[row][i] = from_float((upstream * to_float(weight[i]) - value * projection) * scale);
                grad_weight[first / rows_per_sum][i] += upstream * value * scale;
            }
        }
}

// Rotates feature i of each head with feature i + half. With `backward`, it computes the gradient instead.
void apply_rotary(int64_t rows, int64_t size, int64_t stride, int64_t half, int64_t backward,
                  const Scalar x[][stride], const Scalar cosines[][2][half], const Scalar sines[][2][half],
                  Scalar out[][size]) {
    float sign = backward ? -1 : 1;
    FOR_EACH_ROW for (int64_t head = 0; head < size; head += 2 * half) SIMD_FOR(i, half) {
        float low = to_float(x[row][head + i]), high = to_float(x[row][head + half + i]);
        float to_low = sign * high * to_float(sines[row][backward][i]);
        float to_high = sign * low * to_float(sines[row][!backward][i]);
        out[row][head + i] = from_float(low * to_float(cosines[row][0][i]) - to_low);
        out[row][head + half + i] = from_float(high * to_float(cosines[row][1][i]) + to_high);
    }
}

// Finds each row's largest raw logit, and for each block of logits the sum of exp((logit - largest) * scale).
void block_exp_sums(int64_t rows, int64_t size, int64_t block, float scale, const Scalar raw[][size], float *maxima,
                    float out[][(size + block - 1) / block]) {
    FOR_EACH_ROW {
        float largest = -INFINITY;
#pragma omp simd reduction(max : largest)
        for (int64_t i = 0; i < size; i++)
            largest = to_float(raw[row][i]) > largest ? to_float(raw[row][i]) : largest;
        maxima[row] = largest;
        for (int64_t first = 0; first < size; first += block) {
            float sum = 0;
            int64_t count = size - first < block ? size - first : block;
            SIMD_SUM(i, count) sum += fast_exp((to_float(raw[row][first + i]) - largest) * scale);
            out[row][first / block] = sum;
        }
    }
}

// Overwrites the raw logits with their gradient, given the gradient of each row's target's log-probability.
void logit_gradient(int64_t rows, int64_t size, float scale, const float *maxima, const float *log_sums,
                    const float *grad_logprobs, const int64_t *targets, Scalar raw[][size]) {
    FOR_EACH_ROW {
        float grad = grad_logprobs[row] * scale, largest = maxima[row], log_sum = log_sums[row];
        float grad_target = -grad * expm1f((to_float(raw[row][targets[row]]) - largest) * scale - log_sum);
        SIMD_FOR(i, size)
            raw[row][i] = from_float(-grad * fast_exp((to_float(raw[row][i]) - largest) * scale - log_sum));
        raw[row][targets[row]] = from_float(grad_target);
    }
}

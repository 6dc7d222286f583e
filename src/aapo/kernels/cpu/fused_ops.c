// The work between matrix products, each in one pass over its rows. fused_ops.py builds and calls this.
// All arithmetic is in float32, and no result depends on the number of threads.
#include "numbers.h"

// Waking the other threads costs more than a few thousand numbers do.
#define EACH_ROW _Pragma("omp parallel for if (rows * size > 16384)") for (int64_t row = 0; row < rows; row++)

void norm(int64_t rows, int64_t size, float epsilon, const Number x[][size], const Number *weight,
          Number out[][size], float *scales) {
    EACH_ROW {
        float sum = 0;
        SUM(i, size) sum += widen(x[row][i]) * widen(x[row][i]);
        float scale = 1 / sqrtf(sum / size + epsilon);
        EACH(i, size) out[row][i] = narrow(widen(x[row][i]) * scale * widen(weight[i]));
        if (scales) scales[row] = scale;
    }
}

// The weight's gradient is left as a sum for each run of so many rows.
void norm_backward(int64_t rows, int64_t size, int64_t run, const Number pull[][size], const Number x[][size],
                   const Number *weight, const float *scales, Number of_x[][size], float of_weight[][size]) {
#pragma omp parallel for if (rows * size > 16384)
    for (int64_t first = 0; first < rows; first += run)
        for (int64_t row = first; row < first + run && row < rows; row++) {
            float sum = 0, scale = scales[row];
            SUM(i, size) sum += widen(pull[row][i]) * widen(weight[i]) * widen(x[row][i]);
            float along = sum * scale * scale / size;
            EACH(i, size) {
                float own = widen(pull[row][i]), value = widen(x[row][i]);
                of_x[row][i] = narrow((own * widen(weight[i]) - value * along) * scale);
                of_weight[first / run][i] += own * value * scale;
            }
        }
}

// silu(gate) * up.
void gate(int64_t rows, int64_t size, int64_t gate_stride, int64_t up_stride,
          const Number gates[][gate_stride], const Number ups[][up_stride], Number out[][size]) {
    EACH_ROW EACH(i, size) {
        float gate = widen(gates[row][i]);
        out[row][i] = narrow(gate / (1 + exponential(-gate)) * widen(ups[row][i]));
    }
}

void gate_backward(int64_t rows, int64_t size, const Number pull[][size], const Number gates[][size],
                   const Number ups[][size], Number of_gates[][size], Number of_ups[][size]) {
    EACH_ROW EACH(i, size) {
        float gate = widen(gates[row][i]), open = 1 / (1 + exponential(-gate)), own = widen(pull[row][i]) * open;
        of_gates[row][i] = narrow(own * widen(ups[row][i]) * (1 + gate * (1 - open)));
        of_ups[row][i] = narrow(own * gate);
    }
}

// Feature i of each head turns with feature i + half. The gradient is the same turn, backwards.
void rotate(int64_t rows, int64_t size, int64_t stride, int64_t half, int64_t backwards, const Number x[][stride],
            const Number cosines[][2][half], const Number sines[][2][half], Number out[][size]) {
    float sign = backwards ? -1 : 1;
    EACH_ROW for (int64_t head = 0; head < size; head += 2 * half) EACH(i, half) {
        float low = widen(x[row][head + i]), high = widen(x[row][head + half + i]);
        float to_low = sign * high * widen(sines[row][backwards][i]);
        float to_high = sign * low * widen(sines[row][!backwards][i]);
        out[row][head + i] = narrow(low * widen(cosines[row][0][i]) - to_low);
        out[row][head + half + i] = narrow(high * widen(cosines[row][1][i]) + to_high);
    }
}

// The largest of a row's raw logits, and for each block the sum of exp((logit - that) * scale).
void masses(int64_t rows, int64_t size, int64_t block, float scale, const Number raw[][size], float *tops,
            float out[][(size + block - 1) / block]) {
    EACH_ROW {
        float top = -INFINITY;
#pragma omp simd reduction(max : top)
        for (int64_t i = 0; i < size; i++) top = widen(raw[row][i]) > top ? widen(raw[row][i]) : top;
        tops[row] = top;
        for (int64_t first = 0; first < size; first += block) {
            float sum = 0;
            int64_t count = size - first < block ? size - first : block;
            SUM(i, count) sum += exponential((widen(raw[row][first + i]) - top) * scale);
            out[row][first / block] = sum;
        }
    }
}

// Overwrites the raw logits with the gradient of pull * the target's log-probability.
void logit_gradient(int64_t rows, int64_t size, float scale, const float *tops, const float *logsums,
                    const float *pulls, const int64_t *targets, Number raw[][size]) {
    EACH_ROW {
        float pull = pulls[row] * scale, top = tops[row], logsum = logsums[row];
        float of_target = -pull * expm1f((widen(raw[row][targets[row]]) - top) * scale - logsum);
        EACH(i, size) raw[row][i] = narrow(-pull * exponential((widen(raw[row][i]) - top) * scale - logsum));
        raw[row][targets[row]] = narrow(of_target);
    }
}

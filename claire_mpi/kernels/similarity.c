/* The node-by-node parts of local correlation and mutual information; see distances.py. */
#ifndef REAL
#define SOURCE "similarity.c"
#include "precisions.h"
#else

/* From the window means of w and of w (m, f, m m, f f, m f): `loss` = trust w
 * (q_m^2 / 2 + q_f^2 / 2 - cc), and the
 * coefficients (B_m, C_m, A, B_f, C_f) of its derivatives. The moments become the means and the
 * variances + epsilon. */
KERNEL void NAME(correlate)(INT n, double scale, double epsilon_m, double epsilon_f,
                            const REAL *w, const REAL *trust, REAL *means, REAL *loss, REAL *out)
{
    const REAL em = epsilon_m, ef = epsilon_f;
    SIMD for (INT p = 0; p < n; p++) {
        const REAL c = (REAL)scale * trust[p];
        const REAL each = 1 / MAX(w[p], (REAL)1e-6), m = means[p] * each, f = means[n + p] * each;
        const REAL sm = means[2 * n + p] * each - m * m, sf = means[3 * n + p] * each - f * f;
        const REAL vm = MAX(sm, 0) + em, vf = MAX(sf, 0) + ef, im = 1 / vm, jf = 1 / vf;
        const REAL covariance = means[4 * n + p] * each - m * f;
        const REAL qm = 1 - em * im, qf = 1 - ef * jf, cc = covariance * covariance * im * jf;
        const REAL a = 2 * c * covariance * im * jf;
        const REAL bm = 2 * c * (qm * em * im + cc) * im, bf = 2 * c * (qf * ef * jf + cc) * jf;
        loss[p] = c * w[p] * ((qm * qm + qf * qf) / 2 - cc);
        out[p] = bm;
        out[n + p] = bm * m - a * f;
        out[2 * n + p] = a;
        out[3 * n + p] = bf;
        out[4 * n + p] = bf * f - a * m;
        means[p] = m;
        means[n + p] = f;
        means[2 * n + p] = vm;
        means[3 * n + p] = vf;
        means[4 * n + p] = covariance;
    }
}

#define STRIP 256

/* An intensity in [0, 1] falls in the bins 1 .. bins - 2. For each voxel of a strip, this finds
 * the first of its 4 x 4 entries of the table [f, m], and its offsets s and t within their bins. */
INLINE void NAME(parzen)(INT n, int bins, const REAL *f, const REAL *m, int *first, REAL *s, REAL *t)
{
    const REAL last = bins - 3;
    SIMD for (INT p = 0; p < n; p++) {
        const REAL a = f[p] * last, b = m[p] * last, up = MAX(a, 0), right = MAX(b, 0);
        const REAL down = MIN(up, last), across = MIN(right, last);
        const int row = MIN((int)down, bins - 4), column = MIN((int)across, bins - 4);
        first[p] = row * bins + column;
        s[p] = down - row;
        t[p] = across - column;
    }
}

typedef REAL NAME(Four) __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL))));
#define FOUR (NAME(Four))
/* Six times the cubic B-spline, and twice its slope. */
#define SPLINE(t) (((FOUR{-1, 3, -3, 1} * t + FOUR{3, -6, 3, 0}) * t + FOUR{-3, 0, 3, 0}) * t + FOUR{1, 4, 1, 0})
#define SLOPE(t) ((FOUR{-1, 3, -3, 1} * t + FOUR{2, -4, 2, 0}) * t + FOUR{-1, 0, 1, 0})

INLINE void NAME(count)(REAL *entry, INT bins, REAL weight, REAL s, REAL t)
{
    const NAME(Four) down = SPLINE(s), across = weight * SPLINE(t);
    UNROLL for (int k = 0; k < 4; k++) *(NAME(Four) *)(entry + k * bins) += down[k] * across;
}

/* The joint histogram [f, m], with cubic B-spline windows. `part` takes a few thousand voxels at
 * a time, so that single precision is enough for it. */
KERNEL void NAME(joint_histogram)(INT n, INT bins, const REAL *weight, const REAL *f, const REAL *m,
                                  REAL *part, void *result)
{
    int first[STRIP];
    REAL s[STRIP], t[STRIP], w[STRIP];
    for (INT start = 0; start < n;) {
        memset(part, 0, bins * bins * sizeof(REAL));
        for (const INT end = MIN(start + 8 * STRIP, n); start < end; start += STRIP) {
            const INT size = MIN(STRIP, n - start);
            NAME(parzen)(size, bins, f + start, m + start, first, s, t);
            /* The black background counts at once, as each addition would wait for the last. */
            REAL blank = 0;
            _Pragma("omp simd reduction(+ : blank)") for (INT p = 0; p < size; p++) {
                const REAL own = weight[start + p];
                w[p] = (f[start + p] <= 0) & (m[start + p] <= 0) ? 0 : own;
                blank += own - w[p];
            }
            NAME(count)(part, bins, blank, 0, 0);
            for (INT p = 0; p < size; p++)
                if (w[p] != 0) NAME(count)(part + first[p], bins, w[p], s[p], t[p]);
        }
        SIMD for (INT k = 0; k < bins * bins; k++) ((double *)result)[k] += part[k] / 36.0;
    }
}

/* out = the derivative by m of sum(table * histogram). */
KERNEL void NAME(histogram_derivative)(INT n, INT bins, const REAL *weight, const REAL *f,
                                       const REAL *m, const REAL *table, REAL *out)
{
    int first[STRIP];
    REAL s[STRIP], t[STRIP];
    for (INT start = 0; start < n; start += STRIP) {
        const INT size = MIN(STRIP, n - start);
        REAL *own = out + start;
        NAME(parzen)(size, bins, f + start, m + start, first, s, t);
        SIMD for (INT p = 0; p < size; p++) {
            const REAL scale = weight[start + p] * ((REAL)(bins - 3) / 12);
            own[p] = (m[start + p] >= 0) & (m[start + p] <= 1) ? scale : 0;
        }
        for (INT p = 0; p < size; p++) {
            if (own[p] == 0) continue;
            const NAME(Four) down = SPLINE(s[p]);
            NAME(Four) sum = {0};
            UNROLL for (int k = 0; k < 4; k++)
                sum += down[k] * *(const NAME(Four) *)(table + first[p] + k * bins);
            sum *= SLOPE(t[p]);
            own[p] *= (sum[0] + sum[2]) + (sum[1] + sum[3]);
        }
    }
}

#endif

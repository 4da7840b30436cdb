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

/* An intensity in [0, 1] falls in the bins 1 .. bins - 2. Returns the first of its four. */
INLINE int NAME(parzen)(INT bins, REAL value, REAL *t)
{
    const REAL above = MAX(value, 0), place = MIN(above, 1) * (bins - 3);
    const int bin = MIN((int)place, bins - 4);
    *t = place - bin;
    return bin;
}

typedef REAL NAME(Four) __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL))));
#define FOUR (NAME(Four))
#define SPLINE(t) ((((FOUR{-1, 3, -3, 1} * t + FOUR{3, -6, 3, 0}) * t + FOUR{-3, 0, 3, 0}) * t + FOUR{1, 4, 1, 0}) / 6)
#define SLOPE(t) (((FOUR{-1, 3, -3, 1} * t + FOUR{2, -4, 2, 0}) * t + FOUR{-1, 0, 1, 0}) / 2)

/* The joint histogram [f, m], with cubic B-spline windows. `part` takes a few thousand voxels at
 * a time, so that single precision is enough for it. */
KERNEL void NAME(joint_histogram)(INT n, INT bins, const REAL *weight, const REAL *f, const REAL *m,
                                  REAL *part, void *result)
{
    for (INT first = 0; first < n; first += 2048) {
        memset(part, 0, bins * bins * sizeof(REAL));
        for (INT p = first; p < MIN(first + 2048, n); p++) {
            if (weight[p] == 0) continue;
            REAL s, t;
            const int row = NAME(parzen)(bins, f[p], &s), column = NAME(parzen)(bins, m[p], &t);
            const NAME(Four) down = SPLINE(s), across = weight[p] * SPLINE(t);
            UNROLL for (int k = 0; k < 4; k++)
                *(NAME(Four) *)(part + (row + k) * bins + column) += down[k] * across;
        }
        SIMD for (INT k = 0; k < bins * bins; k++) ((double *)result)[k] += part[k];
    }
}

/* out = the derivatives by m and by f of sum(table * histogram). */
KERNEL void NAME(histogram_derivatives)(INT n, INT bins, const REAL *weight, const REAL *f,
                                        const REAL *m, const REAL *table, REAL *out)
{
    for (INT p = 0; p < n; p++) {
        out[p] = out[n + p] = 0;
        if (weight[p] == 0) continue;
        REAL s, t;
        const int row = NAME(parzen)(bins, f[p], &s), column = NAME(parzen)(bins, m[p], &t);
        const NAME(Four) down = SPLINE(s), steep = SLOPE(s);
        NAME(Four) by_m = {0}, by_f = {0};
        UNROLL for (int k = 0; k < 4; k++) {
            const NAME(Four) entries = *(const NAME(Four) *)(table + (row + k) * bins + column);
            by_m += down[k] * entries;
            by_f += steep[k] * entries;
        }
        by_m *= SLOPE(t);
        by_f *= SPLINE(t);
        const REAL scale = weight[p] * (bins - 3);
        if (m[p] >= 0 && m[p] <= 1) out[p] = scale * (by_m[0] + by_m[1] + by_m[2] + by_m[3]);
        if (f[p] >= 0 && f[p] <= 1) out[n + p] = scale * (by_f[0] + by_f[1] + by_f[2] + by_f[3]);
    }
}

#endif

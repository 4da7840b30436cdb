/* The node-by-node parts of local correlation and mutual information; see distances.py. */
#ifndef REAL
#define SOURCE "similarity.c"
#include "precisions.h"
#else

/* out = (m, m m, m f), whose window means are the local moments. */
KERNEL void NAME(moments)(INT n, const REAL *m, const REAL *f, REAL *out)
{
    SIMD for (INT p = 0; p < n; p++) {
        out[p] = m[p];
        out[n + p] = m[p] * m[p];
        out[2 * n + p] = m[p] * f[p];
    }
}

/* From the window means of `moments`, with `fixed` = (mean, variance + epsilon):
 * loss = scale weight (1 - cc), and the coefficients (A, B, B mean m - A mean f) of its derivative.
 * The means become (mean, variance + epsilon) of m, then the loss. */
KERNEL void NAME(correlate)(INT n, double scale, double epsilon, const REAL *weight,
                            const REAL *fixed, REAL *means, REAL *out)
{
    const REAL c = scale, e = epsilon;
    SIMD for (INT p = 0; p < n; p++) {
        const REAL mean = means[p], spread = means[n + p] - mean * mean;
        const REAL variance = MAX(spread, 0) + e;
        const REAL covariance = means[2 * n + p] - mean * fixed[p] + e;
        const REAL ratio = covariance / (variance * fixed[n + p]);
        const REAL a = 2 * c * weight[p] * ratio, b = a * covariance / variance;
        out[p] = a;
        out[n + p] = b;
        out[2 * n + p] = b * mean - a * fixed[p];
        means[n + p] = variance;
        means[2 * n + p] = c * weight[p] * (1 - ratio * covariance);
    }
}

/* The derivative B m - A f - C, from the window means of the coefficients. */
KERNEL void NAME(correlation_derivative)(INT n, const REAL *means, const REAL *m, const REAL *f,
                                         REAL *out)
{
    SIMD for (INT p = 0; p < n; p++)
        out[p] = means[n + p] * m[p] - means[p] * f[p] - means[2 * n + p];
}

/* An intensity in [0, 1] falls in the bins 1 .. bins - 2. Returns the first of its four. */
INLINE int NAME(parzen)(INT bins, REAL value, REAL *t)
{
    const REAL above = MAX(value, 0), place = MIN(above, 1) * (bins - 3);
    const int bin = MIN((int)place, bins - 4);
    *t = place - bin;
    return bin;
}

/* The joint histogram, with a cubic B-spline window in m and a linear one in f. */
KERNEL void NAME(joint_histogram)(INT n, INT bins, const REAL *weight, const REAL *f, const REAL *m,
                                  void *result)
{
    typedef double Four __attribute__((vector_size(32), aligned(8)));
    for (INT p = 0; p < n; p++) {
        if (weight[p] == 0) continue;
        REAL s, t;
        const int row = NAME(parzen)(bins, f[p], &s), column = NAME(parzen)(bins, m[p], &t);
        const Four spline = ((Four){-1, 3, -3, 1} * t + (Four){3, -6, 3, 0}) * t * t +
                            (Four){-3, 0, 3, 0} * t + (Four){1, 4, 1, 0};
        double *counts = (double *)result + row * bins + column;
        *(Four *)counts += weight[p] * (1 - s) * (1. / 6) * spline;
        *(Four *)(counts + bins) += weight[p] * s * (1. / 6) * spline;
    }
}

/* out = the derivative by m of sum(table * histogram). */
KERNEL void NAME(histogram_derivative)(INT n, INT bins, const REAL *weight, const REAL *f,
                                       const REAL *m, const REAL *table, REAL *out)
{
    for (INT p = 0; p < n; p++) {
        REAL s, t, at[4];
        const int row = NAME(parzen)(bins, f[p], &s), column = NAME(parzen)(bins, m[p], &t);
        const REAL *entry = table + row * bins + column;
        for (int k = 0; k < 4; k++) at[k] = (1 - s) * entry[k] + s * entry[bins + k];
        const REAL slope = (at[1] - at[0]) * (1 - t) * (1 - t) + (at[3] - at[2]) * t * t +
                           (at[2] - at[1]) * (1 + 2 * t * (1 - t));
        out[p] = m[p] < 0 || m[p] > 1 ? 0 : weight[p] * slope * (bins - 3) / 2;
    }
}

#endif

/* Central differences and separable filters on a ghost-padded block. */
#ifndef REAL
#define SOURCE "stencil.c"

/* A 2D block has a first axis of one plane and no ghosts there. */
typedef struct {
    long long ndim, count[3], ghost[3];
} Block;

#define STRIDES(b)                                                                                \
    const INT n = b->count[2], row = n + 2 * b->ghost[2];                                         \
    const INT plane = row * (b->count[1] + 2 * b->ghost[1]), stride[3] = {plane, row, 1};         \
    const INT volume = plane * (b->count[0] + 2 * b->ghost[0]);                                   \
    const INT size = b->count[0] * b->count[1] * n, *step = stride + 3 - b->ndim;                 \
    (void)volume, (void)size, (void)step

/* Visits each row: `at` is its offset in a padded array and `to` in a plain one. */
#define EACH_ROW(b)                                                                               \
    for (INT i = 0; i < b->count[0]; i++)                                                         \
        for (INT j = 0, at = (i + b->ghost[0]) * plane + b->ghost[1] * row + b->ghost[2],         \
                 to = i * b->count[1] * n;                                                        \
             j < b->count[1]; j++, at += row, to += n)

#include "precisions.h"
#else

/* Eighth-order first derivative, per voxel. */
INLINE REAL NAME(slope)(const REAL *f, INT s)
{
    return (REAL)(4. / 5) * (f[s] - f[-s]) - (REAL)(1. / 5) * (f[2 * s] - f[-2 * s]) +
           (REAL)(4. / 105) * (f[3 * s] - f[-3 * s]) - (REAL)(1. / 280) * (f[4 * s] - f[-4 * s]);
}

/* out[c] += scale * weight * d f / d x_c, with the weight padded like f. */
KERNEL void NAME(add_gradient)(const Block *b, double scale, const REAL *weight, const REAL *f,
                               REAL *out)
{
    STRIDES(b);
    const REAL a = scale;
    EACH_ROW(b) for (int c = 0; c < b->ndim; c++) {
        const INT s = step[c];
        REAL *o = out + c * size + to;
        SIMD for (INT k = 0; k < n; k++) o[k] += a * weight[at + k] * NAME(slope)(f + at + k, s);
    }
}

/* out += scale * f, without its ghost layers. */
KERNEL void NAME(add_interior)(const Block *b, double scale, const REAL *f, REAL *out)
{
    STRIDES(b);
    const REAL a = scale;
    EACH_ROW(b) SIMD for (INT k = 0; k < n; k++) out[to + k] += a * f[at + k];
}

/* out = scale * sum_c v[c] * d f / d x_c */
KERNEL void NAME(derivative_along)(const Block *b, double scale, const REAL *v, const REAL *f,
                                   REAL *out)
{
    STRIDES(b);
    const REAL a = scale;
    EACH_ROW(b) {
        memset(out + to, 0, n * sizeof(REAL));
        for (int c = 0; c < b->ndim; c++) {
            const INT s = step[c];
            const REAL *along = v + c * size + to;
            SIMD for (INT k = 0; k < n; k++) out[to + k] += a * along[k] * NAME(slope)(f + at + k, s);
        }
    }
}

/* out = scale * sum_c d v[c] / d x_c */
KERNEL void NAME(divergence)(const Block *b, double scale, const REAL *v, REAL *out)
{
    STRIDES(b);
    const REAL a = scale;
    EACH_ROW(b) {
        memset(out + to, 0, n * sizeof(REAL));
        for (int c = 0; c < b->ndim; c++) {
            const INT s = step[c];
            const REAL *f = v + c * volume + at;
            SIMD for (INT k = 0; k < n; k++) out[to + k] += a * NAME(slope)(f + k, s);
        }
    }
}

/* out = det(I + grad u), by differences of second or fourth order. */
KERNEL void NAME(determinant)(const Block *b, INT order, const REAL *u, REAL *out)
{
    STRIDES(b);
    const REAL near = order == 2 ? 1. / 2 : 2. / 3, far = order == 2 ? 0 : -1. / 12;
    const INT reach = order / 2;
#define SPAN(c, s) (u[c * volume + at + k + (s)] - u[c * volume + at + k - (s)])
#define F(c, axis) ((c == axis) + near * SPAN(c, step[axis]) + far * SPAN(c, reach * step[axis]))
    EACH_ROW(b) {
        if (b->ndim == 2) {
            SIMD for (INT k = 0; k < n; k++) out[to + k] = F(0, 0) * F(1, 1) - F(0, 1) * F(1, 0);
        } else {
            SIMD for (INT k = 0; k < n; k++)
                out[to + k] = F(0, 0) * (F(1, 1) * F(2, 2) - F(1, 2) * F(2, 1)) -
                              F(0, 1) * (F(1, 0) * F(2, 2) - F(1, 2) * F(2, 0)) +
                              F(0, 2) * (F(1, 0) * F(2, 1) - F(1, 1) * F(2, 0));
        }
    }
#undef F
#undef SPAN
}

/* out[k] = sum_t taps[t] * in[k + t * s] for a symmetric filter of the given radius. */
INLINE void NAME(filter_run)(INT n, INT radius, const REAL *taps, INT s, const REAL *restrict in,
                             REAL *restrict out)
{
    const REAL *mid = in + radius * s, *w = taps + radius;
    INT t = 1;
    if (radius >= 2) {
        const REAL w0 = w[0], w1 = w[1], w2 = w[2];
        SIMD for (INT k = 0; k < n; k++)
            out[k] = w0 * mid[k] + w1 * (mid[k - s] + mid[k + s]) +
                     w2 * (mid[k - 2 * s] + mid[k + 2 * s]);
        t = 3;
    } else {
        const REAL w0 = w[0];
        SIMD for (INT k = 0; k < n; k++) out[k] = w0 * mid[k];
    }
    for (; t <= radius; t++) {
        const REAL wt = w[t];
        SIMD for (INT k = 0; k < n; k++) out[k] += wt * (mid[k - t * s] + mid[k + t * s]);
    }
}

/* Filters along every axis, a plane at a time; each filter's radius is that axis's ghost width.
 * `work` holds two padded planes. */
KERNEL void NAME(convolve)(const Block *b, INT fields, const REAL *taps, const REAL *in, REAL *work,
                           REAL *out)
{
    STRIDES(b);
    const REAL *taps1 = taps + 2 * b->ghost[0] + 1, *taps2 = taps1 + 2 * b->ghost[1] + 1;
    for (; fields > 0; fields--, in += volume)
        for (INT i = 0; i < b->count[0]; i++) {
            for (INT first = 0; first < plane; first += 2048)
                NAME(filter_run)(MIN(2048, plane - first), b->ghost[0], taps, plane,
                                 in + i * plane + first, work + first);
            for (INT j = 0; j < b->count[1]; j++, out += n) {
                NAME(filter_run)(row, b->ghost[1], taps1, row, work + j * row, work + plane);
                NAME(filter_run)(n, b->ghost[2], taps2, 1, work + plane, out);
            }
        }
}

#endif

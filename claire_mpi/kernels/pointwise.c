/* Node-by-node algebra that NumPy would do in many passes over memory. */
#ifndef REAL
#define SOURCE "pointwise.c"
#include "precisions.h"
#else

/* out[r] = affine[r] . (i, j, k, 1) + sum_c mix[r, c] * field[c] at each node of a block. */
KERNEL void NAME(affine_field)(const INT *count, INT rows, const REAL *affine, INT columns,
                               const REAL *mix, const REAL *field, REAL *out)
{
    const int n = count[2];
    const INT size = count[0] * count[1] * n;
    for (INT i = 0, at = 0; i < count[0]; i++)
        for (INT j = 0; j < count[1]; j++, at += n)
            for (INT r = 0; r < rows; r++) {
                const REAL *a = affine + 4 * r, first = a[0] * i + a[1] * j + a[3], slope = a[2];
                REAL *o = out + r * size + at;
                SIMD for (int k = 0; k < n; k++) o[k] = first + slope * k;
                for (INT c = 0; c < columns; c++) {
                    const REAL m = mix[r * columns + c], *f = field + c * size + at;
                    if (m != 0) SIMD for (int k = 0; k < n; k++) o[k] += m * f[k];
                }
            }
}

/* out = (a I + b k k^T) (gain * in) * post, for complex vectors at the wave vectors k0 x k1 x k2.
 * `gain` and `post` scale each component. */
KERNEL void NAME(apply_symbol)(INT ndim, const INT *count, const REAL *k0, const REAL *k1,
                               const REAL *k2, const REAL *a, const REAL *b, const REAL *gain,
                               const REAL *post, const REAL *in, REAL *out)
{
    const INT n = count[2], size = 2 * count[0] * count[1] * n;
    /* In 2D the first wave number is zero, and the first component stands in for the missing one. */
    const INT c0 = 0, c1 = (ndim - 2) * size, c2 = (ndim - 1) * size;
    const REAL g0 = gain[0], g1 = gain[ndim - 2], g2 = gain[ndim - 1];
    const REAL p0 = post[0], p1 = post[ndim - 2], p2 = post[ndim - 1];
    for (INT i = 0, at = 0; i < count[0]; i++)
        for (INT j = 0; j < count[1]; j++, at += n) {
            const REAL x = k0[i], y = k1[j];
            SIMD for (INT k = 0; k < n; k++) UNROLL for (int part = 0; part < 2; part++) {
                const INT m = 2 * (at + k) + part;
                const REAL u = g0 * in[c0 + m], v = g1 * in[c1 + m], w = g2 * in[c2 + m];
                const REAL along = b[at + k] * (x * u + y * v + k2[k] * w);
                out[c0 + m] = p0 * (a[at + k] * u + along * x);
                out[c1 + m] = p1 * (a[at + k] * v + along * y);
                out[c2 + m] = p2 * (a[at + k] * w + along * k2[k]);
            }
        }
}

/* v <- T v, in place, for a symmetric tensor stored as its upper triangle by rows. */
KERNEL void NAME(apply_tensor)(INT ndim, INT n, const REAL *t, REAL *v)
{
    if (ndim == 2) {
        SIMD for (INT p = 0; p < n; p++) {
            const REAL x = v[p], y = v[n + p];
            v[p] = t[p] * x + t[n + p] * y;
            v[n + p] = t[n + p] * x + t[2 * n + p] * y;
        }
    } else {
        SIMD for (INT p = 0; p < n; p++) {
            const REAL x = v[p], y = v[n + p], z = v[2 * n + p];
            v[p] = t[p] * x + t[n + p] * y + t[2 * n + p] * z;
            v[n + p] = t[n + p] * x + t[3 * n + p] * y + t[4 * n + p] * z;
            v[2 * n + p] = t[2 * n + p] * x + t[4 * n + p] * y + t[5 * n + p] * z;
        }
    }
}

/* there <- Heun's factor for one step of q' = r q, with the rate r dt `there` and then `here`. */
KERNEL void NAME(heun_factor)(INT n, const REAL *here, REAL *there)
{
    SIMD for (INT p = 0; p < n; p++) there[p] = 1 + (there[p] + here[p] * (1 + there[p])) / 2;
}

/* y <- (y + a x) * factor, where x or factor may be absent. */
KERNEL void NAME(update)(INT n, REAL *y, double a, const REAL *x, const REAL *factor)
{
    const REAL scale = a;
    SIMD for (INT p = 0; p < n; p++) y[p] = (x ? y[p] + scale * x[p] : y[p]) * (factor ? factor[p] : 1);
}

/* out = whether each point lies beyond the faces of a grid's outer voxels. */
KERNEL void NAME(outside)(INT ndim, const INT *size, INT n, const REAL *points, uint8_t *out)
{
    const REAL *x = points, *y = points + (ndim - 2) * n, *z = points + (ndim - 1) * n;
    const REAL low = -0.5, a = size[0] + low, b = size[ndim - 2] + low, c = size[ndim - 1] + low;
    SIMD for (INT p = 0; p < n; p++)
        out[p] = (x[p] < low) | (x[p] >= a) | (y[p] < low) | (y[p] >= b) | (z[p] < low) | (z[p] >= c);
}

/* counts[b] += 1 for each float whose ordered bits are `prefix`, then the 16 bits b at `shift`. */
void NAME(count_bits)(INT n, const uint32_t *values, INT shift, INT prefix, INT *counts)
{
    /* Runs of equal values, as in a background, would each wait for the same counter. */
    for (INT p = 0, end; p < n; p = end) {
        for (end = p + 1; end < n && values[end] == values[p];) end++;
        const uint64_t key = values[p] ^ (values[p] >> 31 ? 0xffffffffu : 0x80000000u);
        if (key >> (shift + 16) == (uint64_t)prefix) counts[(key >> shift) & 0xffff] += end - p;
    }
}

/* Lists the places of the values outside [low, high], which are few. Returns how many there are. */
KERNEL INT NAME(find_beyond)(INT n, const REAL *values, double low, double high, INT *places)
{
    const REAL a = low, b = high;
    INT found = 0;
    for (INT first = 0; first < n; first += 256) {
        const INT end = MIN(first + 256, n);
        int any = 0;
        for (INT p = first; p < end; p++) any |= (values[p] < a) | (values[p] > b);
        for (INT p = first; any && p < end; p++)
            if (values[p] < a || values[p] > b) places[found++] = p;
    }
    return found;
}

/* The inner product, or without y the sum, in double precision: it hardly depends on the partition. */
KERNEL void NAME(dot)(INT n, const REAL *x, const REAL *y, void *result)
{
    double sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (INT p = 0; p < n; p++) sum += (double)x[p] * (y ? y[p] : 1);
    *(double *)result = sum;
}

#endif

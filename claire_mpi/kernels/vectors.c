/* Algebra on many long vectors, each of which comes from memory once. */
#ifndef REAL
#define SOURCE "vectors.c"
#define PIECE 512
#define COLUMNS 4
#define LANES 16
typedef double Four __attribute__((vector_size(32), aligned(8)));
#include "precisions.h"
#else

/* A piece of a vector in double precision, filled up with zeros. */
INLINE void NAME(widen)(INT n, const REAL *x, double *restrict wide)
{
    SIMD for (INT p = 0; p < n; p++) wide[p] = x[p];
    for (INT p = n; p % LANES; p++) wide[p] = 0;
}

/* result[i, j] += the inner product of left[i] and right[j], in double precision. */
KERNEL void NAME(inner_products)(INT size, INT rows, const REAL *const *left, INT columns,
                                 const REAL *const *right, void *result)
{
    _Alignas(64) double a[PIECE], b[COLUMNS][PIECE];
    double *products = result;
    for (INT first = 0; first < size; first += PIECE)
        for (INT column = 0; column < columns; column += COLUMNS) {
            const INT n = MIN(PIECE, size - first), count = MIN(COLUMNS, columns - column);
            for (INT j = 0; j < count; j++) NAME(widen)(n, right[column + j] + first, b[j]);
            for (INT i = 0; i < rows; i++) {
                NAME(widen)(n, left[i] + first, a);
                for (INT j = 0; j < count; j++) {
                    Four sums[4] = {0};
                    for (INT p = 0; p < n; p += LANES) {
                        const Four *x = (const Four *)(a + p), *y = (const Four *)(b[j] + p);
                        __builtin_prefetch(left[i] + first + PIECE + p);
                        UNROLL for (int k = 0; k < 4; k++) sums[k] += x[k] * y[k];
                    }
                    const Four sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
                    products[i * columns + column + j] += sum[0] + sum[1] + sum[2] + sum[3];
                }
            }
        }
}

/* out = sum_i weights[i] * vectors[i] */
KERNEL void NAME(combine)(INT size, INT count, const REAL *weights, const REAL *const *vectors,
                          REAL *restrict out)
{
    for (INT first = 0; first < size; first += PIECE) {
        const INT end = MIN(first + PIECE, size);
        for (INT i = 0; i < count; i++) {
            const REAL w = weights[i], *x = vectors[i];
            SIMD for (INT p = first; p < end; p++) out[p] = (i ? out[p] : 0) + w * x[p];
        }
    }
}

#endif

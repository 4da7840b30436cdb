/* Lagrange interpolation of a ghost-padded block at points given in global index units. */
#ifndef REAL
#define SOURCE "interpolate.c"
#define BATCH 64

/* The block's place in the grid. A 2D block has a first axis of one plane and no ghosts there. */
typedef struct {
    long long ndim, periodic, size[3], start[3], count[3], ghost[3];
} Block;

#include "precisions.h"
#else

typedef REAL NAME(Quad) __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL))));
#define Quad NAME(Quad)

/* The cell that holds each coordinate, counted from the block's start, and the place within it. */
INLINE void NAME(find_cells)(const Block *block, int axis, int n, const REAL *restrict x,
                             int32_t *restrict cell, REAL *restrict fraction)
{
    const REAL size = block->size[axis], inverse = 1 / size, start = block->start[axis];
    const REAL low = block->periodic ? -1e6 : 0, high = block->periodic ? 1e6 : size - 1;
    SIMD for (int p = 0; p < n; p++) {
        const REAL above = MAX(x[p], low), inside = MIN(above, high), whole = floor(inside);
        fraction[p] = inside - whole;
        cell[p] = (int32_t)(whole - size * floor((whole + (REAL)0.5) * inverse) - start);
    }
}

/* Lists the points whose cell lies in another block. Returns how many there are. */
KERNEL INT NAME(find_foreign)(const Block *block, INT total, const REAL *points, INT *foreign)
{
    INT found = 0;
    for (INT first = 0; first < total; first += BATCH) {
        const int n = MIN(BATCH, total - first);
        int32_t cell[BATCH], outside[BATCH] = {0}, any = 0;
        REAL fraction[BATCH];
        for (int axis = 3 - block->ndim, c = 0; axis < 3; axis++, c++) {
            const uint32_t count = block->count[axis];
            if (count == block->size[axis]) continue;
            NAME(find_cells)(block, axis, n, points + c * total + first, cell, fraction);
            for (int p = 0; p < n; p++) any |= outside[p] |= (uint32_t)cell[p] >= count;
        }
        if (any)
            for (int p = 0; p < n; p++)
                if (outside[p]) foreign[found++] = first + p;
    }
    return found;
}

/* Weights of the nodes -1, 0, 1, 2 (cubic) or 0, 1 (linear and nearest). */
INLINE void NAME(weigh)(int order, int n, const REAL *restrict fraction, REAL w[restrict 4][BATCH])
{
    SIMD for (int p = 0; p < n; p++) {
        const REAL t = fraction[p];
        if (order == 3) {
            const REAL inner = t * (t - 1) * (REAL)(1. / 6), outer = (t + 1) * (t - 2) / 2;
            w[0][p] = inner * (2 - t);
            w[1][p] = outer * (t - 1);
            w[2][p] = -outer * t;
            w[3][p] = inner * (t + 1);
        } else {
            w[1][p] = order == 1 ? t : t >= (REAL)0.5;
            w[0][p] = 1 - w[1][p];
        }
    }
}

/* Weights are found for a batch of points at once; each point then sums rows of four values. */
INLINE void NAME(evaluate)(const int ndim, const int order, const Block *block, INT fields,
                           const REAL *padded, INT total, const REAL *points, REAL *out)
{
    const int taps = order == 3 ? 4 : 2, planes = ndim == 3 ? taps : 1;
    const INT row = block->count[2] + 2 * block->ghost[2];
    const INT plane = row * (block->count[1] + 2 * block->ghost[1]);
    const INT volume = plane * (block->count[0] + 2 * block->ghost[0]);
    const INT stride[3] = {plane, row, 1};

    for (INT first = 0; first < total; first += BATCH) {
        const int n = MIN(BATCH, total - first);
        REAL w[3][4][BATCH], fraction[BATCH], sums[BATCH][4];
        int32_t cell[BATCH];
        INT corner[BATCH] = {0};
        for (int axis = 3 - ndim, c = 0; axis < 3; axis++, c++) {
            NAME(find_cells)(block, axis, n, points + c * total + first, cell, fraction);
            NAME(weigh)(order, n, fraction, w[axis]);
            /* Foreign points read the nearest cell here; their owner supplies the true value. */
            const int32_t last = block->count[axis] - 1, shift = block->ghost[axis] - (order == 3);
            SIMD for (int p = 0; p < n; p++) {
                const int32_t above = MAX(cell[p], 0);
                corner[p] += (MIN(above, last) + shift) * stride[axis];
            }
        }
        for (INT f = 0; f < fields; f++) {
            for (int p = 0; p < n; p++) {
                const REAL *values = padded + f * volume + corner[p];
                Quad sum = {0};
                UNROLL for (int i = 0; i < planes; i++) {
                    Quad rows = w[1][0][p] * *(const Quad *)(values + i * plane);
                    UNROLL for (int j = 1; j < taps; j++)
                        rows += w[1][j][p] * *(const Quad *)(values + i * plane + j * row);
                    sum += ndim == 3 ? w[0][i][p] * rows : rows;
                }
                *(Quad *)sums[p] = sum;
            }
            REAL *result = out + f * total + first;
            SIMD for (int p = 0; p < n; p++) {
                REAL value = 0;
                UNROLL for (int k = 0; k < taps; k++) value += w[2][k][p] * sums[p][k];
                result[p] = value;
            }
        }
    }
}

/* out[f, p] = padded[f] at points[:, p]. The ghost width is at least 3. */
KERNEL void NAME(interpolate)(const Block *block, INT order, INT fields, const REAL *padded,
                              INT total, const REAL *points, REAL *out)
{
#define CASE(NDIM, ORDER)                                                                         \
    if (block->ndim == NDIM && order == ORDER)                                                    \
    NAME(evaluate)(NDIM, ORDER, block, fields, padded, total, points, out)
    CASE(3, 3); CASE(3, 1); CASE(3, 0); CASE(2, 3); CASE(2, 1); CASE(2, 0);
#undef CASE
}

#undef Quad
#endif

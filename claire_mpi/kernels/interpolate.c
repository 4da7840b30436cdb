/* Lagrange interpolation of a ghost-padded block at points given in global index units. */
#ifndef REAL
#define SOURCE "interpolate.c"
#define BATCH 64
#define LINE (64 / sizeof(REAL))

/* The block's place in the grid. A 2D block has a first axis of one plane and no ghosts there. */
typedef struct {
    long long ndim, periodic, size[3], start[3], count[3], ghost[3];
} Block;

/* The values in a padded row (axis 2), plane (1) or block (0). */
static inline long long padded_size(const Block *block, int axis)
{
    long long size = 1;
    for (; axis < 3; axis++) size *= block->count[axis] + 2 * block->ghost[axis];
    return size;
}

/* Periodic cells are counted from the block's start, which may lie before the grid's. */
static inline long long wrap_origin(const Block *block, int axis)
{
    return block->periodic ? block->start[axis] : 0;
}

/* Dimension and order become constants, so that the loops over the stencil unroll. */
#define CASE(NDIM, ORDER, function, ...)                                                          \
    if (block->ndim == NDIM && order == ORDER)                                                    \
    function(NDIM, ORDER, __VA_ARGS__, fields, padded, total, points, out)
#define SPECIALISED(...)                                                                          \
    CASE(3, 3, __VA_ARGS__); CASE(3, 1, __VA_ARGS__); CASE(3, 0, __VA_ARGS__);                    \
    CASE(2, 3, __VA_ARGS__); CASE(2, 1, __VA_ARGS__); CASE(2, 0, __VA_ARGS__)

/* In single precision, each vector unit has a path of its own. */
#define CLONES_float32
#define CLONES_float64 KERNEL

#include "precisions.h"

#include "interpolate_128.h"
#if defined(__x86_64__)
#include "interpolate_avx2.h"
#include "interpolate_avx512.h"
#endif

enum { PORTABLE, WITH_AVX2, WITH_AVX512 };

/* The last of the paths above that this processor runs. */
INT widest_path_float32(void)
{
#if defined(ONE_PATH) && !defined(__AVX512F__) && defined(__AVX2__)
    return WITH_AVX2;
#elif defined(__x86_64__) && (!defined(ONE_PATH) || defined(__AVX512F__))
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"))
        return WITH_AVX512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return WITH_AVX2;
#endif
    return PORTABLE;
}

/* As interpolate, by the given path, or by the next narrower one that can do the job. */
void by_path_float32(INT path, const Block *block, INT order, INT slopes, INT fields,
                     const float *padded, INT total, const float *points, float *out)
{
#if defined(__x86_64__)
    if (path == WITH_AVX512 && !slopes)
        return wide_interpolate(block, order, fields, padded, total, points, out);
    if (path >= WITH_AVX2 && total >= 8 && padded_size(block, 0) <= INT32_MAX)
        return pair_interpolate(block, order, slopes, fields, padded, total, points, out);
#endif
    if (total >= 4 && padded_size(block, 0) <= INT32_MAX)
        return four_interpolate(block, order, slopes, fields, padded, total, points, out);
    interpolate_float32(block, order, slopes, fields, padded, total, points, out);
}

#else

typedef REAL NAME(Quad) __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL))));
#define Quad NAME(Quad)

/* The cell that holds each coordinate, counted from the block's start, and the place within it. */
INLINE void NAME(find_cells)(const Block *block, int axis, int n, const REAL *restrict x,
                             int32_t *restrict cell, REAL *restrict fraction)
{
    const REAL size = block->size[axis], inverse = 1 / size, start = block->start[axis];
    const REAL half = (REAL)0.5 - wrap_origin(block, axis);
    const REAL low = block->periodic ? -1e6 : 0, high = block->periodic ? 1e6 : size - 1;
    SIMD for (int p = 0; p < n; p++) {
        const REAL above = MAX(x[p], low), inside = MIN(above, high), whole = floor(inside);
        fraction[p] = inside - whole;
        cell[p] = (int32_t)(whole - size * floor((whole + half) * inverse) - start);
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
            if (count == block->size[axis] && block->start[axis] == 0) continue;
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

/* Their derivatives. */
INLINE void NAME(weigh_slopes)(int order, int n, const REAL *restrict fraction,
                               REAL w[restrict 4][BATCH])
{
    SIMD for (int p = 0; p < n; p++) {
        const REAL t = fraction[p], square = t * t / 2;
        if (order == 3) {
            w[0][p] = t - square - (REAL)(1. / 3);
            w[1][p] = 3 * square - 2 * t - (REAL)0.5;
            w[2][p] = t - 3 * square + 1;
            w[3][p] = square - (REAL)(1. / 6);
        } else {
            w[0][p] = -1;
            w[1][p] = 1;
        }
    }
}

/* out[p] = the sum along the last axis, which the rows have left open. */
INLINE void NAME(contract)(int taps, int n, REAL w[4][BATCH], REAL sums[BATCH][4], REAL *out)
{
    SIMD for (int p = 0; p < n; p++) {
        REAL value = 0;
        UNROLL for (int k = 0; k < taps; k++) value += w[k][p] * sums[p][k];
        out[p] = value;
    }
}

/* Weights are found for a batch of points at once; each point then sums rows of four values. */
INLINE void NAME(evaluate)(const int ndim, const int order, const int slopes, const Block *block,
                           INT fields, const REAL *padded, INT total, const REAL *points, REAL *out)
{
    const int taps = order == 3 ? 4 : 2, planes = ndim == 3 ? taps : 1;
    const INT row = padded_size(block, 2), plane = padded_size(block, 1);
    const INT volume = padded_size(block, 0);
    const INT stride[3] = {plane, row, 1};

    for (INT first = 0; first < total; first += BATCH) {
        const int n = MIN(BATCH, total - first);
        REAL w[3][4][BATCH], dw[3][4][BATCH], fraction[BATCH], sums[3][BATCH][4];
        int32_t cell[BATCH];
        INT corner[BATCH] = {0};
        for (int axis = 3 - ndim, c = 0; axis < 3; axis++, c++) {
            for (int p = 0; p < n; p += LINE)
                __builtin_prefetch(points + c * total + first + p + 4 * BATCH);
            NAME(find_cells)(block, axis, n, points + c * total + first, cell, fraction);
            NAME(weigh)(order, n, fraction, w[axis]);
            if (slopes) NAME(weigh_slopes)(order, n, fraction, dw[axis]);
            /* Foreign points read the nearest cell here; their owner supplies the true value. */
            const int32_t last = block->count[axis] - 1, shift = block->ghost[axis] - (order == 3);
            SIMD for (int p = 0; p < n; p++) {
                const int32_t above = MAX(cell[p], 0);
                corner[p] += (MIN(above, last) + shift) * stride[axis];
            }
        }
        for (INT f = 0; f < fields; f++) {
            REAL *result = out + f * (slopes ? 1 + ndim : 1) * total + first;
            for (int p = 0; p < n; p++) {
                const REAL *values = padded + f * volume + corner[p];
                __builtin_prefetch(values + (p & (planes - 1)) * plane + (taps + 2) * row);
                __builtin_prefetch(result + (slopes ? p % (1 + ndim) * total : 0) + p + 4 * BATCH, 1);
                Quad sum = {0}, slope0 = {0}, slope1 = {0};
                UNROLL for (int i = 0; i < planes; i++) {
                    Quad rows = {0}, rows_slope = {0};
                    UNROLL for (int j = 0; j < taps; j++) {
                        const Quad four = *(const Quad *)(values + i * plane + j * row);
                        rows += w[1][j][p] * four;
                        if (slopes) rows_slope += dw[1][j][p] * four;
                    }
                    sum += ndim == 3 ? w[0][i][p] * rows : rows;
                    if (slopes) slope1 += ndim == 3 ? w[0][i][p] * rows_slope : rows_slope;
                    if (slopes && ndim == 3) slope0 += dw[0][i][p] * rows;
                }
                *(Quad *)sums[2][p] = sum;
                if (slopes) *(Quad *)sums[0][p] = slope0, *(Quad *)sums[1][p] = slope1;
            }
            NAME(contract)(taps, n, w[2], sums[2], result);
            for (int axis = 3 - ndim, c = 1; slopes && axis < 3; axis++, c++)
                NAME(contract)(taps, n, axis == 2 ? dw[2] : w[2], sums[axis], result + c * total);
        }
    }
}

/* out[f, p] = padded[f] at points[:, p]. The ghost width is at least 3. With `slopes`, each field
 * is followed by the interpolant's derivatives along the axes. */
NAME(CLONES) void NAME(interpolate)(const Block *block, INT order, INT slopes, INT fields,
                                    const REAL *padded, INT total, const REAL *points, REAL *out)
{
    if (slopes) {
        SPECIALISED(NAME(evaluate), 1, block);
    } else {
        SPECIALISED(NAME(evaluate), 0, block);
    }
}

#undef Quad
#endif

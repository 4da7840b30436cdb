/* The costs of a cube of displacements at control points, and the choice among them. */
#ifndef REAL
#define SOURCE "search.c"
#define CELL 4  /* voxels in a row of a control point's cell */
#define BYTES 8 /* of a voxel's descriptor */
#include "precisions.h"
#else

/* out[d, point] = how unlike the fixed cell at -d/2 is to the moving one at +d/2, less the mean
 * over d, times the weights of both; a voxel's last byte is its weight.
 * `corners` are the cells' first voxels, `rows` the offsets of a cell's rows from there, and
 * `halves` the two offsets of each displacement. `weights` and `costs` are for work. */
KERNEL void NAME(costs)(INT points, const INT *corners, INT count, const INT *rows, INT shifts,
                        const INT *halves, const uint8_t *fixed, const uint8_t *moving,
                        REAL *weights, REAL *costs, REAL *out)
{
    for (INT p = 0; p < points; p++) {
        REAL sum = 0, total = 1e-6;
        for (INT d = 0; d < shifts; d++) {
            const uint8_t *f = fixed + BYTES * (corners[p] + halves[2 * d]);
            const uint8_t *m = moving + BYTES * (corners[p] + halves[2 * d + 1]);
            const INT middle = BYTES * (rows[count / 2 + 1] + CELL / 2) + BYTES - 1;
            int gap = 0;
            weights[d] = f[middle] * m[middle] / (REAL)(255 * 255);
            for (INT r = 0; r < count && weights[d] > 0; r++) {
                const uint8_t *a = f + BYTES * rows[r], *b = m + BYTES * rows[r];
                _Pragma("GCC unroll 1") for (int k = 0; k < CELL * BYTES; k++) gap += abs(a[k] - b[k]);
            }
            costs[d] = gap / (REAL)(255 * CELL * count);
            sum += weights[d] * costs[d];
            total += weights[d];
        }
        for (INT d = 0; d < shifts; d++) out[d * points + p] = weights[d] * (costs[d] - sum / total);
    }
}

/* best[point] = the d of least costs[d, point] + tie |shifts[:, d] - aims[:, point]|^2. */
KERNEL void NAME(choose)(INT points, INT ndim, INT count, const REAL *shifts, const REAL *costs,
                         double tie, const REAL *aims, REAL *least, INT *best)
{
    const REAL t = tie;
    for (INT p = 0; p < points; p++) least[p] = INFINITY;
    for (INT d = 0; d < count; d++, costs += points) {
        const REAL a = shifts[d], b = shifts[count + d], c = ndim == 3 ? shifts[2 * count + d] : 0;
        const REAL *last = aims + (ndim - 1) * points, third = ndim == 3;
        SIMD for (INT p = 0; p < points; p++) {
            const REAL x = a - aims[p], y = b - aims[points + p], z = c - third * last[p];
            const REAL cost = costs[p] + t * (x * x + y * y + z * z);
            best[p] = cost < least[p] ? d : best[p];
            least[p] = MIN(cost, least[p]);
        }
    }
}

#endif

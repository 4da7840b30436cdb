/* Centred differences for optimal transport, and the passes that solve one implicit time step.
 *
 * Fields that a stencil reads have one ghost layer. `shape` has three entries, the first being 1
 * in 2D. Vector fields put their components first. `w` holds a weight for each axis.
 */
#ifndef REAL
#define SOURCE "transport.c"
#include "precisions.h"
#else

#ifndef FOR_NODES
#define SPARE __attribute__((unused))
#define SIZES(n, shape)                                                                        \
    const INT width = shape[2], row = width + 2, plane = row * (shape[1] + 2);                 \
    SPARE const INT size = shape[0] * shape[1] * width;                                        \
    SPARE const INT padded = n == 3 ? plane * (shape[0] + 2) : plane;                          \
    const INT stride[3] = {n == 3 ? plane : row, n == 3 ? row : 1, 1};                         \
    const REAL weight[3] = {w[0], w[1], w[n - 1]};                                             \
    SPARE double sum = 0;
/* Visits each node, which is at `at` in a plain field and at `p` in a padded one. */
#define FOR_NODES(n, shape)                                                                    \
    for (INT k = 0; k < shape[0]; k++)                                                         \
        for (INT j = 0; j < shape[1]; j++) {                                                   \
            const INT first = (k * shape[1] + j) * width;                                      \
            const INT first_padded = (n == 3 ? k + 1 : 0) * plane + (j + 1) * row + 1;         \
            _Pragma("omp simd reduction(+ : sum)") for (INT i = 0; i < width; i++) {           \
                SPARE const INT at = first + i, p = first_padded + i;
#define END_NODES }}
#define FOR_AXES(a, n) UNROLL for (int a = 0; a < n; a++)
/* Constant choices let the loops over axes unroll, and the one along a row vectorise. */
#define CHOOSE(ndim, flag, function, ...)                                                      \
    (ndim == 2 ? (flag ? NAME(function)(2, 1, __VA_ARGS__) : NAME(function)(2, 0, __VA_ARGS__)) \
               : (flag ? NAME(function)(3, 1, __VA_ARGS__) : NAME(function)(3, 0, __VA_ARGS__)))
/* Sum of w δ(m u) if `inside`, else of w m δu. Each is minus the other's transpose. */
#define FLUX(total, inside, u)                                                                 \
    REAL total = 0;                                                                            \
    FOR_AXES(a, n) {                                                                           \
        const INT s = stride[a], q = a * padded + p;                                           \
        total += weight[a] * (inside ? m[q + s] * u[p + s] - m[q - s] * u[p - s]               \
                                     : m[q] * (u[p + s] - u[p - s]));                          \
    }
/* u plus the sum of w δ²u. */
#define DIFFUSED(total, u)                                                                     \
    REAL total = u[p];                                                                         \
    FOR_AXES(a, n) total += weight[a] * (u[p - stride[a]] - 2 * u[p] + u[p + stride[a]]);
/* The squared norms that Craig's method carries from pass to pass. */
enum { RESIDUAL, DIRECTION, LAST_RESIDUAL };
#endif

INLINE void NAME(fluxes)(const int n, const int inside, const INT *shape, const REAL *w, INT count,
                         const REAL *m, const REAL *u, REAL *out) {
    SIZES(n, shape)
    for (; count--; m += n * padded, u += padded, out += size)
        FOR_NODES(n, shape)
            FLUX(flux, inside, u)
            out[at] = flux;
        END_NODES
}

KERNEL void NAME(flux)(INT ndim, const INT *shape, const REAL *w, INT count, INT inside,
                       const REAL *m, const REAL *u, REAL *out) {
    CHOOSE(ndim, inside, fluxes, shape, w, count, m, u, out);
}

INLINE void NAME(differences)(const int n, const int second, const INT *shape, const REAL *w,
                              INT count, const REAL *u, const REAL *factor, REAL *out) {
    SIZES(n, shape)
    for (INT field = 0; field < count; field++, u += padded, out += second ? size : n * size)
        FOR_NODES(n, shape)
            if (second) {
                DIFFUSED(diffused, u)
                out[at] = diffused;
            } else
                FOR_AXES(a, n) out[a * size + at] =
                    weight[a] * factor[field * size + at] * (u[p + stride[a]] - u[p - stride[a]]);
        END_NODES
}

/* The vector factor · w δu, or without a factor u + Σ w δ²u. */
KERNEL void NAME(difference)(INT ndim, const INT *shape, const REAL *w, INT count, const REAL *u,
                             const REAL *factor, REAL *out) {
    CHOOSE(ndim, !factor, differences, shape, w, count, u, factor, out);
}

/* Fill the ghosts of a periodic field, and those of its first axis only if the block is `whole`.
 * Stencils read no corners. */
INLINE void NAME(wrap)(const int n, const INT *shape, INT whole, REAL *u) {
    const INT width = shape[2], rows = shape[1], row = width + 2, plane = row * (rows + 2);
    for (INT k = 0; k < shape[0]; k++) {
        REAL *slice = u + (n == 3 ? k + 1 : 0) * plane;
        for (REAL *line = slice + row; line <= slice + rows * row; line += row)
            line[0] = line[width], line[width + 1] = line[1];
        if (n == 3 || whole) {
            memcpy(slice, slice + rows * row, row * sizeof(REAL));
            memcpy(slice + (rows + 1) * row, slice + row, row * sizeof(REAL));
        }
    }
    if (n == 3 && whole) {
        memcpy(u, u + shape[0] * plane, plane * sizeof(REAL));
        memcpy(u + (shape[0] + 1) * plane, u + plane, plane * sizeof(REAL));
    }
}

KERNEL void NAME(wrap_around)(INT ndim, const INT *shape, INT whole, REAL *u) {
    NAME(wrap)(ndim, shape, whole, u);
}

INLINE void NAME(beginning)(const int n, const int unused, const INT *shape, const REAL *w,
                            const REAL *before, REAL *x, REAL *r, REAL *d, REAL *norms) {
    SIZES(n, shape)
    FOR_NODES(n, shape)
        DIFFUSED(carried, before)
        carried += x[at];
        x[at] = 0, r[p] = d[p] = carried, sum += carried * carried;
    END_NODES
    norms[RESIDUAL] = sum;
}

/* r = d = x + (`before`, diffused), and then x = 0. */
KERNEL void NAME(begin)(INT ndim, const INT *shape, INT whole, const REAL *w, const REAL *before,
                        REAL *x, REAL *r, REAL *d, REAL *norms) {
    CHOOSE(ndim, 0, beginning, shape, w, before, x, r, d, norms);
    NAME(wrap)(ndim, shape, whole, d);
}

INLINE void NAME(descent)(const int n, const int inside, const INT *shape, const REAL *w,
                          const REAL *m, REAL *x, REAL *r, const REAL *d, REAL *norms) {
    SIZES(n, shape)
    const REAL length = norms[RESIDUAL] / norms[DIRECTION];
    FOR_NODES(n, shape)
        FLUX(flux, inside, d)
        const REAL left = r[p] - length * (d[p] + flux);
        x[at] += length * d[p], r[p] = left, sum += left * left;
    END_NODES
    norms[LAST_RESIDUAL] = norms[RESIDUAL], norms[RESIDUAL] = sum;
}

/* x += length · d and r −= length · L d, for L = I + flux. */
KERNEL void NAME(descend)(INT ndim, const INT *shape, INT whole, const REAL *w, INT inside,
                          const REAL *m, REAL *x, REAL *r, REAL *d, REAL *norms) {
    CHOOSE(ndim, inside, descent, shape, w, m, x, r, d, norms);
    NAME(wrap)(ndim, shape, whole, r);
}

INLINE void NAME(turning)(const int n, const int inside, const INT *shape, const REAL *w,
                          const REAL *m, const REAL *r, REAL *d, REAL *norms) {
    SIZES(n, shape)
    const REAL keep = norms[RESIDUAL] / norms[LAST_RESIDUAL];
    FOR_NODES(n, shape)
        FLUX(flux, inside, r)
        const REAL next = r[p] - flux + keep * d[p];
        d[p] = next, sum += next * next;
    END_NODES
    norms[DIRECTION] = sum;
}

/* d = Lᵀ r + keep · d. The arguments are those of `descend`. */
KERNEL void NAME(turn)(INT ndim, const INT *shape, INT whole, const REAL *w, INT inside,
                       const REAL *m, REAL *x, REAL *r, REAL *d, REAL *norms) {
    CHOOSE(ndim, !inside, turning, shape, w, m, r, d, norms);
    NAME(wrap)(ndim, shape, whole, d);
}

#endif

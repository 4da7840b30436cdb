/* The time steps of optical flow, each one pass over a 2D or 3D block.
 *
 * Fields that a stencil reads have one ghost layer, and so have the links. `shape` has three
 * entries, the first being 1 in 2D. Vector fields put their components first.
 */
#ifndef REAL
#define SOURCE "flow.c"
#include "precisions.h"
#else

#ifndef FOR_NODES
/* Visits each node, which is at `at` in a plain field and at `p` in a padded one. */
#define FOR_NODES(n, shape)                                                                    \
    const INT width = shape[2], row = width + 2, plane = row * (shape[1] + 2);                 \
    const INT size = shape[0] * shape[1] * width;                                              \
    const INT padded = n == 3 ? plane * (shape[0] + 2) : plane;                                \
    const INT stride[3] = {n == 3 ? plane : row, n == 3 ? row : 1, 1};                         \
    for (INT k = 0; k < shape[0]; k++)                                                         \
        for (INT j = 0; j < shape[1]; j++) {                                                   \
            const INT first = (k * shape[1] + j) * width;                                      \
            const INT first_padded = (n == 3 ? k + 1 : 0) * plane + (j + 1) * row + 1;         \
            _Pragma("GCC ivdep") for (INT i = 0; i < width; i++) {                             \
                const INT at = first + i, p = first_padded + i;
#define END_NODES }}
#define FOR_AXES(a, n) UNROLL for (int a = 0; a < n; a++)
/* A constant dimension lets the loops over axes unroll, and the one along a row vectorise. */
#define IN_2D_OR_3D(ndim, function, ...)                                                       \
    (ndim == 2 ? NAME(function)(2, __VA_ARGS__) : NAME(function)(3, __VA_ARGS__))
#endif

/* out = scale (g (g·u + c) − div(links ∇u)) + keep · out, where slope is g and offset is c.
 * With `moved`, scale varies over the nodes and moved = u + out. */
INLINE void NAME(force)(const int n, const INT *shape, const REAL *u, const REAL *slope,
                        const REAL *offset, const REAL *links, const int has_offset,
                        const int moves, const REAL *scale, REAL keep, REAL *out, REAL *moved) {
    FOR_NODES(n, shape)
        REAL residual = has_offset ? offset[at] : 0;
        FOR_AXES(a, n) residual += slope[a * size + at] * u[a * padded + p];
        FOR_AXES(a, n) {
            const REAL *here = u + a * padded + p;
            REAL sum = slope[a * size + at] * residual;
            FOR_AXES(b, n) {
                const REAL *link = links + b * padded + p;
                sum += link[0] * (here[0] - here[stride[b]]);
                sum += link[-stride[b]] * (here[0] - here[-stride[b]]);
            }
            if (moves) {
                sum = keep * out[a * size + at] - scale[at] * sum;
                moved[a * size + at] = here[0] + sum;
            }
            out[a * size + at] = sum;
        }
    END_NODES
}

KERNEL void NAME(gradient)(INT ndim, const INT *shape, const REAL *u, const REAL *slope,
                           const REAL *offset, const REAL *links, REAL *out) {
    if (offset)
        IN_2D_OR_3D(ndim, force, shape, u, slope, offset, links, 1, 0, NULL, 0, out, NULL);
    else
        IN_2D_OR_3D(ndim, force, shape, u, slope, NULL, links, 0, 0, NULL, 0, out, NULL);
}

/* Equations 6.30 and 6.31. */
KERNEL void NAME(wave_step)(INT ndim, const INT *shape, const REAL *u, const REAL *slope,
                            const REAL *offset, const REAL *links, const REAL *rate,
                            double momentum, REAL *increment, REAL *moved) {
    IN_2D_OR_3D(ndim, force, shape, u, slope, offset, links, 1, 1, rate, momentum, increment,
                moved);
}

/* The weighted vector median of TAPS nodes on a line, which lie `step` entries apart. Each of the
 * `lines` has `length` entries in `out`, and (TAPS − 1) · step more in the other fields. */
INLINE void NAME(vote)(const int n, INT lines, INT length, INT step, const REAL *u,
                       const REAL *guide, const REAL *trust, REAL *out) {
    enum { TAPS = 11, RUN = 64 };
    const INT padded = length + (TAPS - 1) * step;
    for (INT line = 0; line < lines; line++)
        for (INT first = 0; first < length; first += RUN) {
            const INT count = MIN(RUN, length - first), p = line * padded + first;
            REAL weight[TAPS][RUN];
            for (int k = 0; k < TAPS; k++)
                SIMD for (INT i = 0; i < count; i++) {
                    const REAL gap = guide[p + i + k * step] - guide[p + i + TAPS / 2 * step];
                    weight[k][i] = trust[p + i + k * step] / (1 + gap * gap);
                }
            REAL least[RUN], best[3][RUN];
            for (int i = 0; i < RUN; i++) {
                least[i] = INFINITY;
                FOR_AXES(a, n) best[a][i] = NAN;
            }
            for (int j = 0; j < TAPS; j++)
                SIMD for (INT i = 0; i < count; i++) {
                    const REAL *line_of = u + p + i;
                    REAL cost = 0;
                    UNROLL for (int k = 0; k < TAPS; k++) {
                        REAL distance = 0;
                        FOR_AXES(a, n) distance += fabs(line_of[a * lines * padded + j * step] -
                                                        line_of[a * lines * padded + k * step]);
                        cost += weight[k][i] * distance;
                    }
                    const int wins = cost < least[i];
                    least[i] = wins ? cost : least[i];
                    FOR_AXES(a, n) {
                        const REAL candidate = line_of[a * lines * padded + j * step];
                        best[a][i] = wins ? candidate : best[a][i];
                    }
                }
            FOR_AXES(a, n)
                memcpy(out + (a * lines + line) * length + first, best[a], count * sizeof(REAL));
        }
}

KERNEL void NAME(weighted_median)(INT ndim, INT lines, INT length, INT step, const REAL *u,
                                  const REAL *guide, const REAL *trust, REAL *out) {
    IN_2D_OR_3D(ndim, vote, lines, length, step, u, guide, trust, out);
}

/* The Engquist–Osher flux of v²/2 through the face between two nodes (equation 6.21). */
INLINE REAL NAME(entropy_flux)(REAL before, REAL after) {
    const REAL forward = MAX(before, 0), backward = MIN(after, 0);
    return (forward * forward + backward * backward) / 2;
}

/* speed · ∂f, differenced on the side that the flow comes from (equation 6.22). */
INLINE REAL NAME(upwind)(REAL speed, const REAL *f, INT step) {
    return MAX(speed, 0) * (f[0] - f[-step]) + MIN(speed, 0) * (f[step] - f[0]);
}

/* ∂(f v) as the difference of upwind fluxes through the two faces (equation 6.23). */
INLINE REAL NAME(outflow)(const REAL *v, const REAL *f, INT step) {
    const REAL before = (v[-step] + v[0]) / 2, after = (v[0] + v[step]) / 2;
    return (MAX(after, 0) * f[0] + MIN(after, 0) * f[step]) -
           (MAX(before, 0) * f[-step] + MIN(before, 0) * f[0]);
}

INLINE void NAME(fluid)(const int n, const INT *shape, const REAL *spacing, const REAL *state,
                        const REAL *force, REAL dt, REAL keep, REAL viscosity, const int constant,
                        int lagging, REAL *out) {
    REAL per[3];
    FOR_AXES(a, n) per[a] = 1 / spacing[a];
    FOR_NODES(n, shape)
        const REAL *v = state + p, *inverse = v + n * padded, *density = v + 2 * n * padded;
        REAL next[3], loss = 0;
        FOR_AXES(a, n) {
            const REAL *own = v + a * padded;
            const INT s = stride[a];
            REAL inertia = NAME(entropy_flux)(own[0], own[s]) - NAME(entropy_flux)(own[-s], own[0]);
            inertia *= constant ? 3 * per[a] : per[a];
            FOR_AXES(b, n) {
                const REAL *other = v + b * padded;
                if (b != a && constant)
                    inertia += per[b] * NAME(outflow)(other, own, stride[b]) +
                               per[a] * (other[s] * other[s] - other[-s] * other[-s]) / 4;
                else if (b != a)
                    inertia += per[b] * NAME(upwind)(other[0], own, stride[b]);
            }
            REAL bend = 0;
            FOR_AXES(b, n) bend += own[-stride[b]] - 2 * own[0] + own[stride[b]];
            const REAL braking = inertia + force[a * size + at] / density[0];
            next[a] = keep * (own[0] + viscosity * bend - dt * braking);
            out[a * size + at] = next[a];
            loss += per[a] * NAME(outflow)(own, density, s);
        }
        FOR_AXES(a, n) next[a] = lagging ? v[a * padded] : next[a];
        FOR_AXES(a, n) {
            REAL change = next[a];
            const REAL *own = inverse + a * padded;
            FOR_AXES(b, n) change += per[b] * NAME(upwind)(next[b], own, stride[b]);
            out[(n + a) * size + at] = own[0] - dt * change;
        }
        out[2 * n * size + at] = constant ? density[0] : density[0] - dt * loss;
    END_NODES
}

/* The body of Algorithm 6.1. `state` stacks v, ψ − x and ρ. */
KERNEL void NAME(fluid_step)(INT ndim, const INT *shape, const REAL *spacing, const REAL *state,
                             const REAL *force, double dt, double keep, double viscosity,
                             INT constant, INT lagging, REAL *out) {
    if (constant)
        IN_2D_OR_3D(ndim, fluid, shape, spacing, state, force, dt, keep, viscosity, 1, lagging,
                    out);
    else
        IN_2D_OR_3D(ndim, fluid, shape, spacing, state, force, dt, keep, viscosity, 0, lagging,
                    out);
}

#endif

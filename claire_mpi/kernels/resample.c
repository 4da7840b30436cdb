/* One banded matrix along each axis, in a single pass over memory.
 *
 * The target is made in strips of rows. Each source plane is resampled within itself into a ring
 * of planes that stays in the cache, and each target plane is a weighted sum of that ring.
 */
#ifndef REAL
#define SOURCE "resample.c"
#define FACTORS 3
typedef int Picks_float32 __attribute__((vector_size(16)));
typedef long long Picks_float64 __attribute__((vector_size(32)));
#if defined(__x86_64__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#if defined(__clang__)
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(a, b, ...) __builtin_shuffle(a, b, (NAME(Picks)){__VA_ARGS__})
#endif
#include "precisions.h"
#else

/* Target node i = sum_t weights[i, t] * window[first[i] + t]. Entry s of the window is the node
 * place[s] of the own block or, if that is negative, the node ~place[s] of the `fetched`. */
typedef struct {
    INT count, taps;
    const INT *first;
    const REAL *weights;
    INT window, fetched;
    const INT *place;
} NAME(Band);

/* The last axis has `columns` source nodes, from entry `margin` of its window on. It has no taps
 * if it stays as it is, and otherwise a multiple of four. */
typedef struct {
    NAME(Band) band[3];
    INT columns, margin, columns_first, strip, strip_window;
} NAME(Plan);

/* The own block with its strides, the fetched planes, and the fetched rows of the own planes. */
typedef struct {
    const REAL *own;
    INT plane, row;
    const REAL *planes, *rows;
} NAME(Input);

typedef REAL NAME(Quad) __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL))));
typedef REAL NAME(Wide) __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL))));
#define Band NAME(Band)
#define Plan NAME(Plan)
#define Input NAME(Input)
#define Quad NAME(Quad)
#define Wide NAME(Wide)

INLINE const REAL *NAME(row_of)(const Plan *plan, const Input *input, INT plane, INT row)
{
    const Band *rows = plan->band + 1;
    const INT i = plan->band[0].place[plane], j = rows->place[row];
    if (i < 0) return input->planes + (~i * rows->window + row) * plan->columns;
    if (j < 0) return input->rows + (i * rows->fetched + ~j) * plan->columns;
    return input->own + i * input->plane + j * input->row;
}

/* out = scale * sum_t weights[t] * rows[t]. Later rows will come from memory, `ahead` apart. */
INLINE void NAME(combine)(INT n, INT taps, const REAL *weights, REAL scale, const REAL *const *rows,
                          INT ahead, REAL *restrict out)
{
    const INT run = 4 * sizeof(Wide) / sizeof(REAL);
    if (n < run) {
        for (INT k = 0; k < n; k++) {
            REAL sum = 0;
            for (INT t = 0; t < taps; t++)
                if (weights[t] != 0) sum += weights[t] * rows[t][k];
            out[k] = scale * sum;
        }
        return;
    }
    for (INT next = 0; next < n; next += run) {
        const INT k = MIN(next, n - run);
        Wide a = {0}, b = {0}, c = {0}, d = {0};
        for (INT t = 0; t < taps; t++) {
            const Wide *x = (const Wide *)(rows[t] + k);
            const REAL w = weights[t];
            if (w != 0) a += w * x[0], b += w * x[1], c += w * x[2], d += w * x[3];
        }
        UNROLL for (INT line = 0; line < run; line += 64 / sizeof(REAL)) {
            if (ahead) __builtin_prefetch(rows[taps - 1] + k + line + 3 * ahead);
            if (ahead) __builtin_prefetch(rows[taps - 1] + k + line + 4 * ahead);
        }
        Wide *to = (Wide *)(out + k);
        to[0] = scale * a, to[1] = scale * b, to[2] = scale * c, to[3] = scale * d;
    }
}

/* Four target nodes at a time: their products with four taps each, summed across. */
INLINE void NAME(across)(const INT taps, const Band *band, const REAL *line, REAL *restrict out)
{
    const REAL *w = band->weights;
    const INT *first = band->first;
    for (INT k = 0, n = band->count; k < n; k += 4) {
        Quad s[4];
        UNROLL for (int q = 0; q < 4; q++, w += taps) {
            const REAL *x = line + first[k + q];
            s[q] = *(const Quad *)w * *(const Quad *)x;
            for (INT t = 4; t < taps; t += 4)
                s[q] += *(const Quad *)(w + t) * *(const Quad *)(x + t);
        }
        const Quad a = PICK(s[0], s[1], 0, 1, 4, 5) + PICK(s[0], s[1], 2, 3, 6, 7);
        const Quad b = PICK(s[2], s[3], 0, 1, 4, 5) + PICK(s[2], s[3], 2, 3, 6, 7);
        *(Quad *)(out + k) = PICK(a, b, 0, 2, 4, 6) + PICK(a, b, 1, 3, 5, 7);
    }
}

/* The last axis, from a line that lacks its margins. Writes up to three values too many. */
INLINE void NAME(along_row)(const Plan *plan, REAL *line, REAL *out)
{
    const Band *band = plan->band + 2;
    const REAL *row = line + plan->margin;
    for (INT s = 0; s < plan->margin; s++) line[s] = row[band->place[s]];
    for (INT s = plan->margin + plan->columns; s < band->window; s++) line[s] = row[band->place[s]];
    if (band->taps == 4) {
        NAME(across)(4, band, line, out);
    } else if (band->taps == 8) {
        NAME(across)(8, band, line, out);
    } else {
        NAME(across)(band->taps, band, line, out);
    }
}

/* out = the product of one, two or three rows. */
INLINE void NAME(multiply)(INT n, const REAL *a, const REAL *b, const REAL *c, REAL *restrict out)
{
    if (c) {
        SIMD for (INT k = 0; k < n; k++) out[k] = a[k] * b[k] * c[k];
    } else if (b) {
        SIMD for (INT k = 0; k < n; k++) out[k] = a[k] * b[k];
    } else {
        memcpy(out, a, n * sizeof(REAL));
    }
}

/* The target rows begin .. end of one source plane of the product of the inputs `term`. */
INLINE void NAME(within_plane)(const Plan *plan, const Input *inputs, const INT *term, INT plane,
                               INT begin, INT end, const REAL **rows, REAL *line, REAL *spare,
                               REAL *out)
{
    const Band *band = plan->band + 1;
    const INT from = plan->columns, to = plan->band[2].count, top = band->first[begin];
    const int before = plan->band[2].taps && plan->columns_first;
    const int after = plan->band[2].taps && !before;
    for (INT j = begin, ready = top; j < end; j++, out += to) {
        for (; ready < band->first[j] + band->taps; ready++) {
            const REAL *x[FACTORS];
            UNROLL for (int c = 0; c < FACTORS; c++)
                x[c] = term[c] < 0 ? NULL : NAME(row_of)(plan, inputs + term[c], plane, ready);
            rows[ready - top] = before || x[1] ? spare : x[0];
            if (before || x[1])
                NAME(multiply)(from, x[0], x[1], x[2], before ? line + plan->margin : spare);
            if (before) NAME(along_row)(plan, line, spare);
            spare += before ? to : from;
        }
        NAME(combine)(before ? to : from, band->taps, band->weights + j * band->taps, 1,
                      rows + band->first[j] - top, before ? 0 : from, after ? line + plan->margin : out);
        if (after) NAME(along_row)(plan, line, out);
    }
}

/* Adds the index along one axis to a strip of rows, whose first node has the indices `at`. */
INLINE void NAME(add_index)(INT axis, const INT at[3], INT rows, int n, REAL *out)
{
    for (INT j = 0; j < rows; j++, out += n) {
        const REAL first = at[axis] + (axis == 1) * j, slope = axis == 2;
        SIMD for (int k = 0; k < n; k++) out[k] += first + slope * k;
    }
}

/* out (+)= values times up to three factors. */
INLINE void NAME(add_product)(INT n, int add, const REAL *values, const REAL *const *factors,
                              INT at, REAL *restrict out)
{
    const REAL *a = factors[0], *b = factors[1], *c = factors[2];
    SIMD for (INT k = 0; k < n; k++) {
        const REAL factor = (a ? a[at + k] : 1) * (b ? b[at + k] : 1) * (c ? c[at + k] : 1);
        out[k] = (add ? out[k] : 0) + factor * values[k];
    }
}

/* out[f] = scales[f] * the resampled product of the inputs terms[f]; -1 stands for no input.
 * With `start`, the block's first indices, the fields are vectors and gain their node's indices.
 * With `factors`, out is the sum over f of those values times the arrays factors[f].
 * Returns 0 for want of memory. */
KERNEL INT NAME(resample)(const Plan *plan, const Input *inputs, INT fields, const INT *terms,
                          const REAL *scales, const INT *start, const REAL *const *factors,
                          REAL *out)
{
    const Band *planes = plan->band;
    const INT taps = planes->taps, height = plan->band[1].count, width = plan->band[2].count;
    const INT slot = plan->strip * width + 16, size = planes->count * height * width;
    const INT spare_size = plan->strip_window * MAX(width, plan->columns) + 16;
    const INT work = (fields * taps + 1) * slot + spare_size + plan->band[2].window;
    REAL *ring = malloc(work * sizeof(REAL));
    const REAL **rows = malloc(MAX(plan->strip_window, taps) * sizeof(REAL *));
    if (!ring || !rows) return free(ring), free(rows), 0;
    REAL *values = ring + fields * taps * slot, *spare = values + slot, *line = spare + spare_size;

    for (INT begin = 0; begin < height; begin += plan->strip) {
        const INT end = MIN(begin + plan->strip, height), n = (end - begin) * width;
        for (INT i = 0, ready = 0; i < planes->count; i++) {
            const INT first = planes->first[i], at = (i * height + begin) * width;
#define SLOT(f, plane) (ring + (f * taps + (plane) % taps) * slot)
            for (ready = MAX(ready, first); ready < first + taps; ready++)
                for (INT f = 0; f < fields; f++)
                    NAME(within_plane)(plan, inputs, terms + FACTORS * f, ready, begin, end, rows,
                                       line, spare, SLOT(f, ready));
            for (INT f = 0; f < fields; f++) {
                REAL *to = factors ? values : out + f * size + at;
                for (INT t = 0; t < taps; t++) rows[t] = SLOT(f, first + t);
                NAME(combine)(n, taps, planes->weights + i * taps, scales[f], rows, 0, to);
                if (factors) NAME(add_product)(n, f > 0, to, factors + FACTORS * f, at, out + at);
                if (!start) continue;
                const INT corner[3] = {start[0] + i, start[1] + begin, start[2]};
                NAME(add_index)(3 - fields + f, corner, end - begin, width, to);
            }
#undef SLOT
        }
    }
    return free(ring), free(rows), 1;
}

#undef Band
#undef Plan
#undef Input
#undef Quad
#undef Wide
#endif

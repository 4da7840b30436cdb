/* Discrete matching: the costs of a cube of displacements at control points, their coupling over
 * a tree, and their peaks. A 2D problem is one plane thick. */
#ifndef REAL
#define SOURCE "matching.c"
#define BYTES 8 /* of a voxel's descriptor */
#define RUN 32  /* bytes that are compared at a time: four voxels */
#include <stdint.h>
#include <stdlib.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

/* The sum of absolute differences between `count` packed runs and those at the offsets `runs`. */
static inline int difference(int64_t count, const int64_t *runs, const uint8_t *packed,
                             const uint8_t *other)
{
#ifdef __SSE2__
    /* Compilers find this instruction too, but then add up its lanes after every run. */
    __m128i sums[2] = {_mm_setzero_si128(), _mm_setzero_si128()};
    for (int64_t r = 0; r < count; r++)
        for (int half = 0; half < 2; half++) {
            const __m128i a = _mm_loadu_si128((const __m128i *)(packed + r * RUN) + half);
            const __m128i b = _mm_loadu_si128((const __m128i *)(other + BYTES * runs[r]) + half);
            sums[half] = _mm_add_epi32(sums[half], _mm_sad_epu8(a, b));
        }
    const __m128i sum = _mm_add_epi32(sums[0], sums[1]);
    return _mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_srli_si128(sum, 8)));
#else
    int sum = 0;
    for (int64_t r = 0; r < count; r++)
        for (int k = 0; k < RUN; k++) sum += abs(packed[r * RUN + k] - other[BYTES * runs[r] + k]);
    return sum;
#endif
}

#include "precisions.h"
#else

/* out[point, d] = the sum of absolute differences between the point's cell of `own` and the cell
 * `shifts[d]` further on in `other`. `corners` are the cells' first voxels, and `runs` the offsets
 * from there of the runs that make up a cell. All are counted in voxels. */
KERNEL void NAME(costs)(INT points, const INT *corners, INT count, const INT *runs, INT labels,
                        const INT *shifts, const uint8_t *own, const uint8_t *other, REAL *out)
{
    uint8_t cell[count][RUN];
    for (INT p = 0; p < points; p++, out += labels) {
        for (INT r = 0; r < count; r++) memcpy(cell[r], own + BYTES * (corners[p] + runs[r]), RUN);
        for (INT d = 0; d < labels; d++) {
            const uint8_t *there = other + BYTES * (corners[p] + shifts[d]);
            /* The usual cell gets a loop that the compiler can unroll. */
            out[d] = count == 16 ? difference(16, runs, cell[0], there)
                                 : difference(count, runs, cell[0], there);
        }
    }
}

/* Where the cell at `shifts[d]` has less than full weight, its cost gives way to a neutral one,
 * which is `neutral` of the way from the point's least cost to its mean. That one becomes 0, and
 * all are scaled by the point's own weight. */
KERNEL void NAME(weigh)(INT points, const INT *corners, INT labels, const INT *shifts,
                        const REAL *own, const REAL *other, double neutral, REAL *costs)
{
    REAL weights[labels];
    for (INT p = 0; p < points; p++, costs += labels) {
        REAL sum = 0, total = 0, least = INFINITY;
        const REAL *near = other + corners[p], scale = own[corners[p]];
        for (INT d = 0; d < labels; d++) weights[d] = near[shifts[d]];
        _Pragma("omp simd reduction(+ : sum, total) reduction(min : least)")
        for (INT d = 0; d < labels; d++) {
            sum += weights[d] * costs[d];
            total += weights[d];
            least = MIN(least, weights[d] > (REAL)0.5 ? costs[d] : INFINITY);
        }
        if (least == INFINITY) {
            memset(costs, 0, labels * sizeof(REAL));
            continue;
        }
        const REAL blank = least + (REAL)neutral * (sum / total - least);
        SIMD for (INT d = 0; d < labels; d++) costs[d] = scale * weights[d] * (costs[d] - blank);
    }
}

/* Kruskal's algorithm, for `edges` (count, 2) that are sorted by length. The tree comes out as each
 * point's parent, and an `order` that starts at the root and has parents before their children.
 * Returns the number of points reached. `work` holds 6 numbers a point. */
INT NAME(spanning_tree)(INT points, INT count, const INT *edges, INT root, INT *work, INT *order,
                        INT *parents)
{
    INT *sets = work, *first = work + points, *next = work + 2 * points, *ends = work + 4 * points;
    INT links = 0, reached = 1;
    for (INT p = 0; p < points; p++) sets[p] = p, first[p] = parents[p] = -1;
    for (INT e = 0; e < count; e++) {
        INT heads[2] = {edges[2 * e], edges[2 * e + 1]};
        for (int k = 0; k < 2; k++)
            while (sets[heads[k]] != heads[k]) {
                sets[heads[k]] = sets[sets[heads[k]]];
                heads[k] = sets[heads[k]];
            }
        if (heads[0] == heads[1]) continue;
        sets[heads[0]] = heads[1];
        for (int k = 0; k < 2; k++, links++) {
            const INT p = edges[2 * e + k];
            ends[links] = edges[2 * e + 1 - k], next[links] = first[p], first[p] = links;
        }
    }
    order[0] = parents[root] = root;
    for (INT n = 0; n < reached; n++)
        for (INT link = first[order[n]]; link >= 0; link = next[link])
            if (parents[ends[link]] < 0) parents[ends[link]] = order[n], order[reached++] = ends[link];
    return reached;
}

/* One axis of a message: to[rest, j] = min over i of from[i, rest] + weight (i + offset - j)^2.
 * The axis moves to the end, so three passes restore the order. */
INLINE void NAME(spread)(INT size, INT rest, REAL weight, REAL offset, const REAL *from, REAL *row,
                         REAL *to)
{
    for (INT j = 0; j < size; j++) {
        for (INT k = 0; k < rest; k++) row[k] = INFINITY;
        for (INT i = 0; i < size; i++) {
            const REAL gap = i + offset - j, penalty = weight * gap * gap;
            SIMD for (INT k = 0; k < rest; k++) row[k] = MIN(row[k], from[i * rest + k] + penalty);
        }
        for (INT k = 0; k < rest; k++) to[k * size + j] = row[k];
    }
}

/* The mean label under the weights exp(-(cost + weight |label - aim|^2) / softness). */
INLINE void NAME(soft_minimum)(const INT *sizes, const REAL *costs, REAL weight, const REAL *aim,
                               REAL softness, REAL *work, REAL *found)
{
    REAL least = INFINITY, total = 0, sums[3] = {0, 0, 0};
    for (INT i = 0, d = 0; i < sizes[0]; i++)
        for (INT j = 0; j < sizes[1]; j++) {
            const REAL a = i - aim[0], b = j - aim[1];
            for (INT k = 0; k < sizes[2]; k++, d++) {
                const REAL c = k - aim[2];
                work[d] = costs[d] + weight * (a * a + b * b + c * c);
                least = MIN(least, work[d]);
            }
        }
    for (INT d = 0; d < sizes[0] * sizes[1] * sizes[2]; d++) {
        if (!(work[d] <= least + 8 * softness)) continue;
        const REAL part = exp((least - work[d]) / softness);
        sums[0] += part * (d / (sizes[1] * sizes[2]));
        sums[1] += part * (d / sizes[2] % sizes[1]);
        sums[2] += part * (d % sizes[2]);
        total += part;
    }
    for (int axis = 0; axis < 3; axis++) found[axis] = sums[axis] / total;
}

/* Dynamic programming over a tree, for the labels l (points, 3) that minimise
 *     sum of costs[p, l_p] + weight |l_p + prior_p - l_q - prior_q|^2, with q = parents[p].
 * `order` starts at the root, and has parents before their children. The costs are used up.
 * `work` holds three cubes of labels. */
KERNEL void NAME(couple)(INT points, const INT *order, const INT *parents, const INT *sizes,
                         const REAL *prior, double weight, double softness, REAL *costs, REAL *work,
                         REAL *out)
{
    const INT labels = sizes[0] * sizes[1] * sizes[2];
    REAL *one = work, *two = work + labels, *row = work + 2 * labels;
    for (INT n = points - 1; n > 0; n--) {
        const INT p = order[n], q = parents[p];
        const REAL *from[3] = {costs + p * labels, one, two};
        REAL *to[3] = {one, two, one}, least = INFINITY;
        for (int a = 0; a < 3; a++) {
            const REAL offset = prior[3 * p + a] - prior[3 * q + a];
            NAME(spread)(sizes[a], labels / sizes[a], weight, offset, from[a], row, to[a]);
        }
        _Pragma("omp simd reduction(min : least)")
        for (INT d = 0; d < labels; d++) least = MIN(least, one[d]);
        SIMD for (INT d = 0; d < labels; d++) costs[q * labels + d] += one[d] - least;
    }
    for (INT n = 0; n < points; n++) {
        const INT p = order[n], q = parents[p];
        REAL aim[3] = {0, 0, 0};
        for (int a = 0; a < 3 && n; a++) aim[a] = out[3 * q + a] + prior[3 * q + a] - prior[3 * p + a];
        NAME(soft_minimum)(sizes, costs + p * labels, n ? weight : 0, aim, softness, one, out + 3 * p);
    }
}

/* For each point, out = (its best label's three indices, the cost there, the least cost more than
 * `apart` labels from it, and the least cost within `apart` labels of the cube's centre). */
KERNEL void NAME(peaks)(INT points, const INT *sizes, double apart, const REAL *costs, REAL *out)
{
    const INT labels = sizes[0] * sizes[1] * sizes[2];
    const REAL limit = apart * apart;
    for (INT p = 0; p < points; p++, costs += labels, out += 6) {
        REAL least = INFINITY, rival = INFINITY, central = INFINITY;
        _Pragma("omp simd reduction(min : least)")
        for (INT d = 0; d < labels; d++) least = MIN(least, costs[d]);
        INT best = 0;
        while (best < labels - 1 && costs[best] != least) best++;
        const int at[3] = {best / (sizes[1] * sizes[2]), best / sizes[2] % sizes[1], best % sizes[2]};
        for (int i = 0; i < sizes[0]; i++)
            for (int j = 0; j < sizes[1]; j++) {
                const REAL *row = costs + (i * sizes[1] + j) * sizes[2];
                const int ci = i - sizes[0] / 2, cj = j - sizes[1] / 2, half = sizes[2] / 2;
                const REAL far = (i - at[0]) * (i - at[0]) + (j - at[1]) * (j - at[1]);
                const REAL near = ci * ci + cj * cj;
                _Pragma("omp simd reduction(min : rival, central)")
                for (int k = 0; k < (int)sizes[2]; k++) {
                    const REAL a = k - at[2], b = k - half;
                    rival = MIN(rival, far + a * a > limit ? row[k] : INFINITY);
                    central = MIN(central, near + b * b <= limit ? row[k] : INFINITY);
                }
            }
        for (int a = 0; a < 3; a++) out[a] = at[a];
        out[3] = least, out[4] = rival, out[5] = central;
    }
}

#endif

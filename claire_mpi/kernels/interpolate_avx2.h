/* Single-precision interpolation of eight points at once, for processors with AVX2.
 *
 * Loads limit it. The two halves of a register hold a row of four values each, for the points
 * q and q + 4. Under a smooth map these rows often lie end to end, and one load brings both.
 */
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define EIGHT(x) _mm256_set1_ps(x)

/* The weights of eight points, their first nodes, and whether all their rows lie end to end. */
typedef struct {
    __m256 w[3][4], dw[3][4];
    int32_t corner[8], adjacent;
} Stencils;

/* The twin of find_cells, weigh and weigh_slopes. Returns the first nodes in the padded block. */
AVX2 INLINE __m256i pair_cells(const Block *block, int axis, int order, int slopes, __m256 x,
                               Stencils *s)
{
    __m256 *w = s->w[axis], *dw = s->dw[axis];
    const float size = block->size[axis], half = 0.5f - wrap_origin(block, axis);
    x = _mm256_max_ps(x, EIGHT(block->periodic ? -1e6f : 0));
    x = _mm256_min_ps(x, EIGHT(block->periodic ? 1e6f : size - 1));
    const __m256 whole = _mm256_floor_ps(x), t = x - whole;
    const __m256 wrapped = whole - size * _mm256_floor_ps((whole + half) * (1 / size));
    if (order == 3) {
        const __m256 inner = t * (t - 1) * (1.f / 6), outer = (t + 1) * (t - 2) * 0.5f;
        w[0] = inner * (2 - t), w[1] = outer * (t - 1), w[2] = -outer * t, w[3] = inner * (t + 1);
    } else {
        w[1] = order == 1 ? t : _mm256_and_ps(_mm256_cmp_ps(t, EIGHT(0.5f), _CMP_GE_OQ), EIGHT(1));
        w[0] = 1 - w[1];
    }
    if (slopes && order == 3) {
        const __m256 square = t * t * 0.5f;
        dw[0] = t - square - 1.f / 3, dw[1] = 3 * square - 2 * t - 0.5f;
        dw[2] = t - 3 * square + 1, dw[3] = square - 1.f / 6;
    } else if (slopes) {
        dw[0] = EIGHT(-1), dw[1] = EIGHT(1);
    }
    const __m256 cell = _mm256_max_ps(wrapped - (float)block->start[axis], EIGHT(0));
    const float shift = block->ghost[axis] - (order == 3);
    return _mm256_cvtps_epi32(_mm256_min_ps(cell, EIGHT(block->count[axis] - 1)) + shift);
}

AVX2 INLINE __m256 pair_load(const float *low, const float *high)
{
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(low)), _mm_loadu_ps(high), 1);
}

/* The weight of point q all over the lower half, and that of q + 4 over the upper. */
AVX2 INLINE __m256 pair_weight(__m256 w, int q)
{
    const __m256i bits = _mm256_castps_si256(w);
    return _mm256_castsi256_ps(q == 0   ? _mm256_shuffle_epi32(bits, 0x00)
                               : q == 1 ? _mm256_shuffle_epi32(bits, 0x55)
                               : q == 2 ? _mm256_shuffle_epi32(bits, 0xaa)
                                        : _mm256_shuffle_epi32(bits, 0xff));
}

/* Sums along all axes but the last: sums[2] for the values, and the others for two slopes. */
AVX2 INLINE void pair_rows(const int ndim, const int taps, const int slopes, const int adjacent,
                           const Stencils *s, const float *field, INT plane, INT row,
                           __m256 sums[3][4])
{
    const int planes = ndim == 3 ? taps : 1;
#define ADD(started, sum, a, b) sum = started ? _mm256_fmadd_ps(a, b, sum) : _mm256_mul_ps(a, b)
    UNROLL for (int q = 0; q < 4; q++) {
        const float *low = field + s->corner[q], *high = field + s->corner[q + 4];
        __m256 columns[4], steep[4];
        UNROLL for (int i = 0; i < planes; i++, low += plane, high += plane) {
            /* Or the compiler finds all addresses beforehand, and has no registers for them. */
            __asm__("" : "+r"(low), "+r"(high));
            UNROLL for (int j = 0; j < taps; j++) {
                __m256 rows = adjacent ? _mm256_loadu_ps(low + j * row)
                                       : pair_load(low + j * row, high + j * row);
                if (slopes) __asm__("" : "+x"(rows)); /* one load for both its uses */
                if (ndim == 2) columns[j] = rows;
                if (ndim == 3) ADD(i, columns[j], pair_weight(s->w[0][i], q), rows);
                if (ndim == 3 && slopes) ADD(i, steep[j], pair_weight(s->dw[0][i], q), rows);
            }
        }
        UNROLL for (int j = 0; j < taps; j++) {
            ADD(j, sums[2][q], pair_weight(s->w[1][j], q), columns[j]);
            if (slopes) ADD(j, sums[1][q], pair_weight(s->dw[1][j], q), columns[j]);
            if (ndim == 3 && slopes) ADD(j, sums[0][q], pair_weight(s->w[1][j], q), steep[j]);
        }
    }
#undef ADD
}

/* Sums along the last axis, which leaves one point in each lane. */
AVX2 INLINE __m256 pair_contract(int taps, const __m256 w[4], const __m256 sums[4])
{
    __m256 a = _mm256_shuffle_ps(sums[0], sums[1], 0x44);
    __m256 b = _mm256_shuffle_ps(sums[2], sums[3], 0x44);
    __m256 value = w[0] * _mm256_shuffle_ps(a, b, 0x88) + w[1] * _mm256_shuffle_ps(a, b, 0xdd);
    if (taps == 2) return value;
    a = _mm256_shuffle_ps(sums[0], sums[1], 0xee);
    b = _mm256_shuffle_ps(sums[2], sums[3], 0xee);
    return value + w[2] * _mm256_shuffle_ps(a, b, 0x88) + w[3] * _mm256_shuffle_ps(a, b, 0xdd);
}

/* Needs eight points or more, as the last eight overlap those before, and 32-bit offsets. */
AVX2 INLINE void pair_evaluate(const int ndim, const int order, const int slopes, const Block block,
                               INT fields, const float *padded, INT total, const float *points,
                               float *out)
{
    const int taps = order == 3 ? 4 : 2, each = slopes ? 1 + ndim : 1;
    const INT row = padded_size(&block, 2), plane = padded_size(&block, 1);
    const INT volume = padded_size(&block, 0), stride[3] = {plane, row, 1};
    const INT ahead = (ndim == 3) * (taps - 1) * plane + (taps + 1) * row;

    for (INT first = 0; first < total; first += BATCH) {
        const int groups = (MIN(BATCH, total - first) + 7) / 8;
        Stencils batch[BATCH / 8];
        for (int g = 0; g < groups; g++) {
            Stencils *s = batch + g;
            __m256i corner = _mm256_setzero_si256();
            UNROLL for (int axis = 3 - ndim; axis < 3; axis++) {
                const float *x = points + (axis + ndim - 3) * total + MIN(first + 8 * g, total - 8);
                __builtin_prefetch(x + 2 * BATCH);
                __m256i cell = pair_cells(&block, axis, order, slopes, _mm256_loadu_ps(x), s);
                if (axis < 2) cell = _mm256_mullo_epi32(cell, _mm256_set1_epi32(stride[axis]));
                corner = _mm256_add_epi32(corner, cell);
            }
            _mm256_storeu_si256((__m256i *)s->corner, corner);
            const __m128i next = _mm_add_epi32(_mm256_castsi256_si128(corner), _mm_set1_epi32(4));
            const __m128i same = _mm_cmpeq_epi32(_mm256_extracti128_si256(corner, 1), next);
            s->adjacent = _mm_movemask_epi8(same) == 0xffff;
        }
        for (INT f = 0; f < fields; f++)
            for (int g = 0; g < groups; g++) {
                const Stencils *s = batch + g;
                const float *field = padded + f * volume;
                float *result = out + f * each * total + MIN(first + 8 * g, total - 8);
                __builtin_prefetch(field + s->corner[0] + ahead);
                UNROLL for (int c = 0; c < each; c++)
                    __builtin_prefetch(result + c * total + 2 * BATCH, 1);
                __m256 sums[3][4];
                if (s->adjacent) {
                    pair_rows(ndim, taps, slopes, 1, s, field, plane, row, sums);
                } else {
                    __asm__("" ::: "memory"); /* or both branches' weights are spread beforehand */
                    pair_rows(ndim, taps, slopes, 0, s, field, plane, row, sums);
                }
                _mm256_storeu_ps(result, pair_contract(taps, s->w[2], sums[2]));
                UNROLL for (int c = 1; c < each; c++) {
                    const __m256 *w = c == ndim ? s->dw[2] : s->w[2];
                    _mm256_storeu_ps(result + c * total, pair_contract(taps, w, sums[c + 2 - ndim]));
                }
            }
    }
}

AVX2 static void pair_interpolate(const Block *block, INT order, INT slopes, INT fields,
                                  const float *padded, INT total, const float *points, float *out)
{
    if (slopes) {
        SPECIALISED(pair_evaluate, 1, *block);
    } else {
        SPECIALISED(pair_evaluate, 0, *block);
    }
}

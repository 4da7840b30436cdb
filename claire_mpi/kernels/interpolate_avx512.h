/* Single-precision interpolation of sixteen points at once, for processors with AVX-512.
 *
 * Under a smooth map, neighbouring points read almost the same rows of the grid. So each row is
 * loaded once, as a window of 32 values, from which every lane picks its own. Lanes whose cells
 * are too far from the leading one wait for another pass.
 */
#include <immintrin.h>

#define AVX512 __attribute__((target("avx512f,avx512dq,avx512bw,bmi2")))
#define WIDE(x) _mm512_set1_ps(x)

/* The wide twins of find_cells and weigh. w[2..] are the weights; the zeros round them let a
 * lane shift its stencil by a node. */
AVX512 INLINE __m512i wide_cells(const Block *block, int axis, int order, __m512 x, __m512 w[8])
{
    const float size = block->size[axis], half = 0.5f - wrap_origin(block, axis);
    x = _mm512_max_ps(x, WIDE(block->periodic ? -1e6f : 0));
    x = _mm512_min_ps(x, WIDE(block->periodic ? 1e6f : size - 1));
    const __m512 whole = _mm512_floor_ps(x), t = x - whole;
    const __m512 wrapped = whole - size * _mm512_floor_ps((whole + half) * (1 / size));
    UNROLL for (int i = 0; i < 8; i++) w[i] = WIDE(0);
    if (order == 3) {
        const __m512 inner = t * (t - 1) * (1.f / 6), outer = (t + 1) * (t - 2) * 0.5f;
        w[2] = inner * (2 - t), w[3] = outer * (t - 1), w[4] = -outer * t, w[5] = inner * (t + 1);
    } else {
        w[3] = order == 1 ? t : _mm512_maskz_mov_ps(_mm512_cmpnlt_ps_mask(t, WIDE(0.5f)), WIDE(1));
        w[2] = 1 - w[3];
    }
    const __m512 cell = _mm512_max_ps(wrapped - (float)block->start[axis], WIDE(0));
    const float shift = block->ghost[axis] - (order == 3);
    return _mm512_cvtps_epi32(_mm512_min_ps(cell, WIDE(block->count[axis] - 1)) + shift);
}

/* Weights of the rows lead - 1 .. lead + taps, for lanes whose cell is `offset` from the lead. */
AVX512 INLINE void wide_shift(int taps, __mmask16 lanes, __m512i offset, const __m512 w[8],
                              __m512 shifted[6], int *first, int *end)
{
    const __mmask16 below = _mm512_mask_cmplt_epi32_mask(lanes, offset, _mm512_setzero_si512());
    const __mmask16 above = _mm512_mask_cmpgt_epi32_mask(lanes, offset, _mm512_setzero_si512());
    UNROLL for (int i = 0; i < taps + 2; i++)
        shifted[i] = _mm512_mask_mov_ps(_mm512_mask_mov_ps(w[i + 1], below, w[i + 2]), above, w[i]);
    *first = !below, *end = taps + 1 + !!above;
}

AVX512 INLINE void wide_evaluate(const int ndim, const int order, const Block *block, INT fields,
                                 const float *padded, INT total, const float *points, float *out)
{
    const int taps = order == 3 ? 4 : 2;
    const INT row = padded_size(block, 2), plane = padded_size(block, 1);
    const INT volume = padded_size(block, 0);

    for (INT first = 0; first < total; first += 16) {
        __mmask16 pending = _bzhi_u32(0xffff, MIN(16, total - first));
        __m512 w[3][8];
        __m512i cell[3] = {0};
        UNROLL for (int axis = 3 - ndim; axis < 3; axis++) {
            const float *x = points + (axis + ndim - 3) * total + first;
            __builtin_prefetch(x + 256);
            cell[axis] = wide_cells(block, axis, order, _mm512_maskz_loadu_ps(pending, x), w[axis]);
        }
        do {
            __mmask16 lanes = pending;
            __m512i offset[3];
            int lead[3];
            UNROLL for (int axis = 0; axis < 3; axis++) {
                const __m512i cells = _mm512_maskz_compress_epi32(pending, cell[axis]);
                lead[axis] = _mm_cvtsi128_si32(_mm512_castsi512_si128(cells));
                if (axis == 2) lead[2] = MAX(lead[2] - 1, 0);
                offset[axis] = _mm512_sub_epi32(cell[axis], _mm512_set1_epi32(lead[axis]));
                lanes = _mm512_mask_cmple_epu32_mask(
                    lanes, axis == 2 ? offset[axis] : _mm512_abs_epi32(offset[axis]),
                    _mm512_set1_epi32(axis == 2 ? 32 - taps : 1));
            }
            __m512 w0[6], w1[6];
            w0[1] = WIDE(1);
            int i0 = 1, i1 = 2, j0, j1;
            if (ndim == 3) wide_shift(taps, lanes, offset[0], w[0], w0, &i0, &i1);
            wide_shift(taps, lanes, offset[1], w[1], w1, &j0, &j1);
            __m512i pick[4];
            UNROLL for (int k = 0; k < taps; k++)
                pick[k] = _mm512_add_epi32(offset[2], _mm512_set1_epi32(k));
            /* The window stops at the end of its row. */
            const uint32_t window = _bzhi_u32(~0u, MIN(32, row - lead[2]));
            const __mmask16 low = window, high = window >> 16;

            for (INT f = 0; f < fields; f++) {
                const float *corner = padded + f * volume + (lead[0] - 1) * plane +
                                      (lead[1] - 1) * row + lead[2];
                __m512 sums[4] = {0};
                for (int i = i0; i < i1; i++) {
                    const float *values = corner + i * plane;
                    __builtin_prefetch(values + (taps + 3) * row);
                    UNROLL for (int j = 0; j < taps + 2; j++) {
                        if ((j == 0 && j0) || (j == taps + 1 && j1 == j)) continue;
                        const __m512 a = _mm512_maskz_loadu_ps(low, values + j * row);
                        const __m512 b = _mm512_maskz_loadu_ps(high, values + j * row + 16);
                        const __m512 weight = w0[i] * w1[j];
                        UNROLL for (int k = 0; k < taps; k++)
                            sums[k] += weight * _mm512_permutex2var_ps(a, pick[k], b);
                    }
                }
                __m512 value = w[2][2] * sums[0];
                UNROLL for (int k = 1; k < taps; k++) value += w[2][2 + k] * sums[k];
                __builtin_prefetch(out + f * total + first + 256, 1);
                _mm512_mask_storeu_ps(out + f * total + first, lanes, value);
            }
            pending &= ~lanes;
        } while (pending);
    }
}

AVX512 static void wide_interpolate(const Block *block, INT order, INT fields, const float *padded,
                                    INT total, const float *points, float *out)
{
    SPECIALISED(wide_evaluate, block);
}

/* Single-precision interpolation of four points at once, in the compiler's 128-bit vectors.
 *
 * They compile to NEON on ARM and to SSE2 on any x86. A vector first holds one number for each of
 * the four points, then a row of four values for one point, and after a transposition points again.
 */
typedef float Four __attribute__((vector_size(16), aligned(4)));
typedef int32_t Ints __attribute__((vector_size(16), aligned(4)));

#define FOUR(x) ((Four){x, x, x, x})
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Ints){__VA_ARGS__})
#endif

/* The weights of four points, and their first nodes. */
typedef struct {
    Four w[3][4], dw[3][4];
    Ints corner;
} Quartet;

/* Vector types have no minimum, but this loop compiles to it. A NaN becomes `low`. */
INLINE Four four_clamp(Four x, float low, float high)
{
    float lanes[4];
    memcpy(lanes, &x, sizeof x);
    SIMD for (int q = 0; q < 4; q++) {
        const float above = MAX(lanes[q], low);
        lanes[q] = MIN(above, high);
    }
    memcpy(&x, lanes, sizeof x);
    return x;
}

/* SSE2 can only round towards zero. A true comparison is -1. */
INLINE Four four_floor(Four x)
{
    const Ints cut = __builtin_convertvector(x, Ints);
    return __builtin_convertvector(cut + (__builtin_convertvector(cut, Four) > x), Four);
}

/* The twin of find_cells, weigh and weigh_slopes. Returns the first nodes in the padded block. */
INLINE Ints four_cells(const Block *block, int axis, int order, int slopes, Four x, Quartet *s)
{
    Four *w = s->w[axis], *dw = s->dw[axis];
    const float size = block->size[axis], half = 0.5f - wrap_origin(block, axis);
    x = four_clamp(x, block->periodic ? -1e6f : 0, block->periodic ? 1e6f : size - 1);
    const Four whole = four_floor(x), t = x - whole;
    const Four wrapped = whole - size * four_floor((whole + half) * (1 / size));
    if (order == 3) {
        const Four inner = t * (t - 1) * (1.f / 6), outer = (t + 1) * (t - 2) * 0.5f;
        w[0] = inner * (2 - t), w[1] = outer * (t - 1), w[2] = -outer * t, w[3] = inner * (t + 1);
    } else {
        w[1] = order == 1 ? t : -__builtin_convertvector(t >= 0.5f, Four);
        w[0] = 1 - w[1];
    }
    if (slopes && order == 3) {
        const Four square = t * t * 0.5f;
        dw[0] = t - square - 1.f / 3, dw[1] = 3 * square - 2 * t - 0.5f;
        dw[2] = t - 3 * square + 1, dw[3] = square - 1.f / 6;
    } else if (slopes) {
        dw[0] = FOUR(-1), dw[1] = FOUR(1);
    }
    const Four cell = four_clamp(wrapped - (float)block->start[axis], 0, block->count[axis] - 1);
    return __builtin_convertvector(cell, Ints) + (int32_t)(block->ghost[axis] - (order == 3));
}

/* Sums along all axes but the last: sums[2] for the values, and the others for two slopes. */
INLINE void four_rows(const int ndim, const int taps, const int slopes, const Quartet *s,
                      const float *field, INT plane, INT row, Four sums[3][4])
{
    const int planes = ndim == 3 ? taps : 1;
#define ADD(started, sum, a, b) sum = started ? sum + (a) * (b) : (a) * (b)
    UNROLL for (int q = 0; q < 4; q++) {
        const float *first = field + s->corner[q];
        Four columns[4], steep[4];
        UNROLL for (int i = 0; i < planes; i++, first += plane) {
            /* Or the compiler finds all addresses beforehand, and has no registers for them. */
            __asm__("" : "+r"(first));
            UNROLL for (int j = 0; j < taps; j++) {
                const Four values = *(const Four *)(first + j * row);
                if (ndim == 2) columns[j] = values;
                if (ndim == 3) ADD(i, columns[j], s->w[0][i][q], values);
                if (ndim == 3 && slopes) ADD(i, steep[j], s->dw[0][i][q], values);
            }
        }
        UNROLL for (int j = 0; j < taps; j++) {
            ADD(j, sums[2][q], s->w[1][j][q], columns[j]);
            if (slopes) ADD(j, sums[1][q], s->dw[1][j][q], columns[j]);
            if (ndim == 3 && slopes) ADD(j, sums[0][q], s->w[1][j][q], steep[j]);
        }
    }
#undef ADD
}

/* Sums along the last axis, which leaves one point in each lane. */
INLINE Four four_contract(int taps, const Four w[4], const Four sums[4])
{
    Four a = SHUFFLE(sums[0], sums[1], 0, 1, 4, 5), b = SHUFFLE(sums[2], sums[3], 0, 1, 4, 5);
    const Four value = w[0] * SHUFFLE(a, b, 0, 2, 4, 6) + w[1] * SHUFFLE(a, b, 1, 3, 5, 7);
    if (taps == 2) return value;
    a = SHUFFLE(sums[0], sums[1], 2, 3, 6, 7), b = SHUFFLE(sums[2], sums[3], 2, 3, 6, 7);
    return value + w[2] * SHUFFLE(a, b, 0, 2, 4, 6) + w[3] * SHUFFLE(a, b, 1, 3, 5, 7);
}

/* Needs four points or more, as the last four overlap those before, and 32-bit offsets. */
INLINE void four_evaluate(const int ndim, const int order, const int slopes, const Block block,
                          INT fields, const float *padded, INT total, const float *points,
                          float *out)
{
    const int taps = order == 3 ? 4 : 2, each = slopes ? 1 + ndim : 1;
    const INT row = padded_size(&block, 2), plane = padded_size(&block, 1);
    const INT volume = padded_size(&block, 0), stride[3] = {plane, row, 1};
    const INT ahead = (ndim == 3) * (taps - 1) * plane + (taps + 1) * row;

    for (INT first = 0; first < total; first += BATCH) {
        const int groups = (MIN(BATCH, total - first) + 3) / 4;
        Quartet batch[BATCH / 4];
        for (int g = 0; g < groups; g++) {
            Ints corner = {0};
            UNROLL for (int axis = 3 - ndim; axis < 3; axis++) {
                const float *x = points + (axis + ndim - 3) * total + MIN(first + 4 * g, total - 4);
                __builtin_prefetch(x + 2 * BATCH);
                const Four along = *(const Four *)x;
                const Ints cell = four_cells(&block, axis, order, slopes, along, batch + g);
                corner += cell * (int32_t)stride[axis];
            }
            batch[g].corner = corner;
        }
        for (INT f = 0; f < fields; f++)
            for (int g = 0; g < groups; g++) {
                const Quartet *s = batch + g;
                const float *field = padded + f * volume;
                float *result = out + f * each * total + MIN(first + 4 * g, total - 4);
                __builtin_prefetch(field + s->corner[0] + ahead);
                Four sums[3][4];
                four_rows(ndim, taps, slopes, s, field, plane, row, sums);
                *(Four *)result = four_contract(taps, s->w[2], sums[2]);
                UNROLL for (int c = 1; c < each; c++) {
                    const Four *w = c == ndim ? s->dw[2] : s->w[2];
                    *(Four *)(result + c * total) = four_contract(taps, w, sums[c + 2 - ndim]);
                }
            }
    }
}

static void four_interpolate(const Block *block, INT order, INT slopes, INT fields,
                             const float *padded, INT total, const float *points, float *out)
{
    if (slopes) {
        SPECIALISED(four_evaluate, 1, *block);
    } else {
        SPECIALISED(four_evaluate, 0, *block);
    }
}

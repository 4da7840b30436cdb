/* Leapfrog steps of d2u/dt2 = c^2 Laplace(u), of fourth order in space:
 *
 *     u+ = 2 u + a L u - u-,    a = (c dt / h)^2.
 *
 * Along each axis L = -G'G, for a three-point difference G. The perfectly matched layer makes that
 * -(1/s) G' (1/s) G, where 1/s is a recursive filter in time, and 1 on the model. Times both axes'
 * s, and divided by a, the scheme is symmetric. So between points of the model, the adjoint is the
 * same scheme in reversed time.
 *
 * Fields cover the model and its layers, in rows of `pitch` entries. Two guard rows at each end and
 * two guard columns, where a = 0, stay zero. Compile with REAL as float or double.
 */
#include <stdint.h>
#include <string.h>

/* The numerical precursor of a wave front is denormal, which many x86 processors take slowly. */
#ifdef __SSE__
#include <xmmintrin.h>
#define FLUSH_DENORMALS unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define RESTORE_DENORMALS _mm_setcsr(mode)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

typedef int64_t INT;

typedef struct {
    INT rows, pitch;              /* of a field */
    INT top, left, height, width; /* of the model within it */
    INT samples, substeps, receivers;
    const INT *receiver; /* offsets into a field */
    const REAL *a;
    const REAL *filters[2]; /* for each row or column: decay and gain at G's place, and at its own */
    REAL *u, *old;
    REAL *memory; /* of the filters: two fields for each axis */
} Medium;

/* G u = P (u[1] - u[0]) + Q (u[0] - u[-1]), with P + Q = 1 and P Q = -1/12. */
static const REAL P = 1.0773502691896257, Q = -0.0773502691896257;

static inline REAL laplacian(const REAL *u, INT pitch) {
    REAL near = (u[-1] + u[1]) + (u[-pitch] + u[pitch]);
    REAL far = (u[-2] + u[2]) + (u[-2 * pitch] + u[2 * pitch]);
    return (REAL)(4.0 / 3) * near - (REAL)(1.0 / 12) * far - 5 * u[0];
}

/* Add what the layers across `axis` change in a step, on the rows and columns of a strip. */
static inline __attribute__((always_inline)) void absorb(const Medium *m, const int axis, INT top,
                                                         INT bottom, INT left, INT right) {
    const INT pitch = m->pitch, s = axis ? 1 : pitch, n = axis ? pitch : m->rows;
    const REAL *restrict u = m->u, *restrict a = m->a, *restrict filter = m->filters[axis];
    REAL *restrict inner = m->memory + 2 * axis * m->rows * pitch, *restrict next = m->old;
    REAL *restrict outer = inner + m->rows * pitch;
    for (INT i = top; i < bottom; i++)
#pragma omp simd
        for (INT j = left; j < right; j++) {
            const INT at = i * pitch + j, k = axis ? j : i;
            const REAL slope = P * (u[at + s] - u[at]) + Q * (u[at] - u[at - s]);
            inner[at] = filter[k] * inner[at] + filter[n + k] * slope;
        }
    for (INT i = top; i < bottom; i++)
#pragma omp simd
        for (INT j = left; j < right; j++) {
            const INT at = i * pitch + j, k = axis ? j : i;
            const REAL change = P * (inner[at] - inner[at - s]) + Q * (inner[at + s] - inner[at]);
            const REAL bend = (REAL)(4.0 / 3) * (u[at - s] + u[at + s]) - (REAL)2.5 * u[at] -
                              (REAL)(1.0 / 12) * (u[at - 2 * s] + u[at + 2 * s]);
            outer[at] = filter[2 * n + k] * outer[at] + filter[3 * n + k] * (bend + change);
            next[at] += a[at] * (change + outer[at]);
        }
}

/* Advance m->u by one step. If `snapshot` is given, it receives L u on the model, before the step. */
static void step(Medium *m, REAL *restrict snapshot) {
    const INT pitch = m->pitch, width = m->width;
    for (INT i = 2; i < m->rows - 2; i++) {
        const REAL *restrict u = m->u + i * pitch, *restrict a = m->a + i * pitch;
        REAL *restrict next = m->old + i * pitch;
#pragma omp simd
        for (INT j = 0; j < pitch; j++) next[j] = 2 * u[j] + a[j] * laplacian(u + j, pitch) - next[j];
        if (snapshot && i >= m->top && i < m->top + m->height) {
            REAL *restrict out = snapshot + (i - m->top) * width;
            const REAL *restrict inside = u + m->left;
#pragma omp simd
            for (INT j = 0; j < width; j++) out[j] = laplacian(inside + j, pitch);
        }
    }
    absorb(m, 0, 2, m->top, 0, pitch);
    absorb(m, 0, m->top + m->height, m->rows - 2, 0, pitch);
    absorb(m, 1, 2, m->rows - 2, 0, m->left);
    absorb(m, 1, 2, m->rows - 2, m->left + width, 2 * m->left + width);
    REAL *next = m->old;
    m->old = m->u;
    m->u = next;
}

static Medium at_rest(const Medium *m) {
    memset(m->u, 0, m->rows * m->pitch * sizeof(REAL));
    memset(m->old, 0, m->rows * m->pitch * sizeof(REAL));
    memset(m->memory, 0, 4 * m->rows * m->pitch * sizeof(REAL));
    return *m;
}

static void record(const Medium *m, REAL *traces, INT sample) {
    for (INT r = 0; r < m->receivers; r++) traces[sample * m->receivers + r] = m->u[m->receiver[r]];
}

/* sum += first * second on the model, each in rows of its own pitch. */
static void add_product(const Medium *m, REAL *restrict sum, INT sum_pitch, const REAL *first,
                        INT first_pitch, const REAL *second) {
    const INT width = m->width;
    for (INT i = 0; i < m->height; i++, sum += sum_pitch, first += first_pitch, second += width)
#pragma omp simd
        for (INT j = 0; j < width; j++) sum[j] += first[j] * second[j];
}

/* The wave of a point source. At each sample it leaves the traces and, if wanted, a snapshot. */
void forward(const Medium *medium, INT source, const REAL *wavelet, REAL *traces, REAL *snapshots) {
    FLUSH_DENORMALS;
    Medium m = at_rest(medium);
    for (INT k = 0; k < m.samples; k++) {
        record(&m, traces, k);
        for (INT s = 0; s < m.substeps; s++) {
            step(&m, snapshots && s == 0 ? snapshots + k * m.height * m.width : NULL);
            m.u[source] += *wavelet++;
        }
    }
    RESTORE_DENORMALS;
}

/* The traces of the wave that is scattered, once per sample, by contrast * snapshot. */
void scatter(const Medium *medium, const REAL *snapshots, const REAL *contrast, REAL *traces) {
    FLUSH_DENORMALS;
    Medium m = at_rest(medium);
    for (INT k = 0; k < m.samples; k++) {
        record(&m, traces, k);
        step(&m, NULL);
        add_product(&m, m.u + m.top * m.pitch + m.left, m.pitch, contrast, m.width,
                    snapshots + k * m.height * m.width);
        for (INT s = 1; s < m.substeps; s++) step(&m, NULL);
    }
    RESTORE_DENORMALS;
}

/* The transpose of `scatter`, times a, added to `image`. */
void migrate(const Medium *medium, const REAL *snapshots, const REAL *traces, REAL *image) {
    FLUSH_DENORMALS;
    Medium m = at_rest(medium);
    for (INT k = m.samples - 1; k > 0; k--) {
        for (INT r = 0; r < m.receivers; r++)
            m.u[m.receiver[r]] += m.a[m.receiver[r]] * traces[k * m.receivers + r];
        for (INT s = 1; s < m.substeps; s++) step(&m, NULL);
        add_product(&m, image, m.width, m.u + m.top * m.pitch + m.left, m.pitch,
                    snapshots + (k - 1) * m.height * m.width);
        step(&m, NULL);
    }
    RESTORE_DENORMALS;
}

/* Leapfrog steps of (d/dt + damping)^2 u = c^2 Laplace(u), of fourth order in space:
 *
 *     u+ = d (2 u + a L u - d u-),    a = (c dt / h)^2,    d = exp(-damping dt).
 *
 * Divided by a d, the scheme is symmetric, so the adjoint is the same scheme in reversed time.
 * Fields cover the model and its absorbing layers, in rows of `pitch` entries. Two guard rows at
 * each end and two guard columns, where a = 0, stay zero. Compile with REAL as float or double.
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
    const REAL *a, *row_decay, *column_decay;
    REAL *u, *old;
} Medium;

static inline REAL laplacian(const REAL *u, INT pitch) {
    REAL near = (u[-1] + u[1]) + (u[-pitch] + u[pitch]);
    REAL far = (u[-2] + u[2]) + (u[-2 * pitch] + u[2 * pitch]);
    return (REAL)(4.0 / 3) * near - (REAL)(1.0 / 12) * far - 5 * u[0];
}

/* Advance m->u by one step. If `snapshot` is given, it receives L u on the model, before the step. */
static void step(Medium *m, REAL *restrict snapshot) {
    const INT pitch = m->pitch, width = m->width;
    const REAL *restrict columns = m->column_decay;
    for (INT i = 2; i < m->rows - 2; i++) {
        const REAL *restrict u = m->u + i * pitch, *restrict a = m->a + i * pitch;
        REAL *restrict next = m->old + i * pitch;
        const REAL row = m->row_decay[i];
#pragma omp simd
        for (INT j = 0; j < pitch; j++) {
            REAL d = row * columns[j];
            next[j] = d * (2 * u[j] + a[j] * laplacian(u + j, pitch) - d * next[j]);
        }
        if (snapshot && i >= m->top && i < m->top + m->height) {
            REAL *restrict out = snapshot + (i - m->top) * width;
            const REAL *restrict inside = u + m->left;
#pragma omp simd
            for (INT j = 0; j < width; j++) out[j] = laplacian(inside + j, pitch);
        }
    }
    REAL *next = m->old;
    m->old = m->u;
    m->u = next;
}

static Medium at_rest(const Medium *m) {
    memset(m->u, 0, m->rows * m->pitch * sizeof(REAL));
    memset(m->old, 0, m->rows * m->pitch * sizeof(REAL));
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

/* Copies selected nodes between arrays of any type. */
#include <stdint.h>
#include <string.h>

/* For each pair of row offsets, copies the runs (source offset, target offset, length), in bytes.
 * The suffix follows the other kernels' names; the precision plays no part. */
void copy_rows_float64(int64_t rows, const int64_t *from, const int64_t *to, int64_t runs,
                       const int64_t *run, const char *source, char *target)
{
    for (int64_t i = 0; i < rows; i++)
        for (const int64_t *r = run; r < run + 3 * runs; r += 3)
            memcpy(target + to[i] + r[1], source + from[i] + r[0], r[2]);
}

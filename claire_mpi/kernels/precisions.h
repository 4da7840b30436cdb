/* Compiles the file named by SOURCE twice, with REAL as float and as double:
 *
 *     #ifndef REAL
 *     #define SOURCE "example.c"
 *     #include "precisions.h"
 *     #else
 *     KERNEL void NAME(scale)(INT n, double factor, REAL *values) { ... }
 *     #endif
 *
 * Kernels take integers as INT and real scalars as double, as library.py passes them.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <tgmath.h>

typedef int64_t INT;

/* On x86 the loader picks the widest vector unit. ARM's NEON needs no choice. Tests define ONE_PATH
 * to leave the choice to -march. */
#if defined(ONE_PATH)
#define KERNEL
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define KERNEL __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define KERNEL
#endif

#define INLINE static inline __attribute__((always_inline))
#define SIMD _Pragma("omp simd")
#define UNROLL _Pragma("GCC unroll 16")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#define REAL float
#define NAME(name) name##_float32
#include SOURCE
#undef REAL
#undef NAME

#define REAL double
#define NAME(name) name##_float64
#include SOURCE

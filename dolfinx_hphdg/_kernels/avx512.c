/* The vector kernels for AVX-512. */
#include "internal.h"

#if defined(__x86_64__)
#include <immintrin.h>
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512vl,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512vl,fma")
#endif

enum { LANES = 8, TILE_ROWS = 8 };
typedef double vec __attribute__((vector_size(64), aligned(8), may_alias));

INLINE __mmask8 first_lanes(int n) { return (__mmask8)((1u << n) - 1); }
INLINE vec load_first(const double *p, int n) { return _mm512_maskz_loadu_pd(first_lanes(n), p); }
INLINE void store_first(double *p, vec v, int n) { _mm512_mask_storeu_pd(p, first_lanes(n), v); }
INLINE vec load_singles(const float *p) { return _mm512_cvtps_pd(_mm256_loadu_ps(p)); }
INLINE double sum_lanes(vec v) { return _mm512_reduce_add_pd(v); }

#include "frontal.h"
#include "project.h"
#include "relax.h"
#include "sweep.h"
#include "vectors.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
const instruction_set hdg_avx512 = KERNELS;
#endif

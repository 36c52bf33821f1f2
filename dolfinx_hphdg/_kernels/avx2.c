/* The vector kernels for AVX2 with fused multiply-add. */
#include "internal.h"

#if defined(__x86_64__)
#include <immintrin.h>
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

enum { LANES = 4, TILE_ROWS = 4 };
typedef double vec __attribute__((vector_size(32), aligned(8), may_alias));

INLINE vec load_first(const double *p, int n) {
  static const int64_t mask[8] = {-1, -1, -1, -1, 0, 0, 0, 0};
  return _mm256_maskload_pd(p, _mm256_loadu_si256((const __m256i *)(mask + LANES - n)));
}

/* Masked stores are very slow on some AVX2 processors. */
INLINE void store_first(double *p, vec v, int n) {
  if (n == LANES) {
    *(vec *)p = v;
    return;
  }
  p[0] = v[0];
  if (n > 1) p[1] = v[1];
  if (n > 2) p[2] = v[2];
}

INLINE vec load_singles(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }
INLINE double sum_lanes(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }

#include "frontal.h"
#include "project.h"
#include "relax.h"
#include "sweep.h"
#include "vectors.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
const instruction_set hdg_avx2 = KERNELS;
#endif

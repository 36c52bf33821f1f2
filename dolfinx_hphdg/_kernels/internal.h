/* What the kernels' source files share besides kernels.h, which defines the terms. */
#pragma once
#include "kernels.h"

#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* The kernels that are compiled once for each instruction set. */
typedef struct {
  int (*sweep)(const hdg_space *, const hdg_operator *, hdg_sweep *);
  int (*respond)(const hdg_space *, const hdg_responses *, int, const double *, const double *, double *);
  int (*store_sizes)(const hdg_space *, const hdg_operator *, int64_t *);
  int (*integrate)(const hdg_space *, const hdg_table *, double *);
  int (*evaluate)(const hdg_space *, const hdg_points *, int, int, const double *, double *);
  int (*relax)(const hdg_relaxation *, int, const double *, double *);
  int (*smooth)(const hdg_smoother *, int, const double *, double *, double *);
  int (*project)(const hdg_projection *, int64_t *, int32_t *, double *);
  int (*factor_fronts)(const hdg_frontal *, double *, double *);
  int (*invert_fronts)(hdg_frontal *);
  int (*solve_fronts)(const hdg_frontal *, int, int, double *);
  void (*factor_dense)(const hdg_dense *, double *, double *);
  void (*solve_dense)(const hdg_dense *, int, int32_t, double *);
} instruction_set;

#define KERNELS                                                                                \
  {run_sweep, respond, store_sizes, integrate, evaluate, relax, smooth, project, factor_fronts, \
   invert_fronts, solve_fronts, factor_dense, solve_dense}
extern const instruction_set hdg_portable, hdg_avx2, hdg_avx512;

/* A row length that starts every row on a cache line. */
INLINE ptrdiff_t padded(ptrdiff_t n) { return (n + 7) & ~(ptrdiff_t)7; }

INLINE int cell_size(const hdg_space *space, int cell) {
  return (int)(space->cell_offset[cell + 1] - space->cell_offset[cell]);
}

INLINE int mortar_size(const hdg_space *space, int mortar) {
  return (int)(space->mortar_offset[mortar + 1] - space->mortar_offset[mortar]);
}

INLINE int trace_size(const hdg_space *space, int cell) {
  int size = 0;
  for (int s = space->side_start[cell]; s < space->side_start[cell + 1]; s++)
    size += mortar_size(space, space->side_mortar[s]);
  return size;
}

/* The doubles that keep the factors for n cell and t trace unknowns: the matrix, then integers. */
INLINE ptrdiff_t factor_size(const hdg_space *space, int n, int t) {
  return (n + t) * (padded(n) + padded(t)) + padded((n + space->num_components) / 2 + 2);
}

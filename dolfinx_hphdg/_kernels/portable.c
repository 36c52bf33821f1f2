/* The vector kernels for any processor. */
#include "internal.h"

enum { LANES = 2, TILE_ROWS = 4 };
typedef double vec __attribute__((vector_size(16), aligned(8), may_alias));

/* Load or store the first n lanes, 1 <= n <= LANES. */
INLINE vec load_first(const double *p, int n) { return (vec){p[0], n > 1 ? p[1] : 0.0}; }
INLINE void store_first(double *p, vec v, int n) {
  p[0] = v[0];
  if (n > 1) p[1] = v[1];
}
INLINE vec load_singles(const float *p) { return (vec){p[0], p[1]}; }
INLINE double sum_lanes(vec v) { return v[0] + v[1]; }

#include "frontal.h"
#include "project.h"
#include "relax.h"
#include "sweep.h"
#include "vectors.h"

const instruction_set hdg_portable = KERNELS;

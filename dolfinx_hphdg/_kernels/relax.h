/* Products and block Gauss-Seidel sweeps with the owned columns of the trace matrix. A block is one
 * mortar's unknowns, and a "lane" is an entry of a SIMD vector. */
#pragma once
#include "smooth.h"

enum { AHEAD = 1024 }; /* How many doubles to prefetch, since a row is read in several passes */

/* sums += the first `lanes` rows of a block, stored by columns of length n, times x. The columns are
 * read from the first with a `step` of 1, and from the last with -1. */
INLINE void add_columns(vec sums[2], const int step, int lanes, int n, int columns,
                        const double *values, const double *x) {
  int j = step > 0 ? 0 : columns - 1;
  for (; columns >= 2; columns -= 2, j += 2 * step) {
    __builtin_prefetch(values + j * n + step * AHEAD);
    __builtin_prefetch(values + (j + step) * n + step * AHEAD);
    sums[0] += load_first(values + j * n, lanes) * x[j];
    sums[1] += load_first(values + (j + step) * n, lanes) * x[j + step];
  }
  if (columns) sums[0] += load_first(values + j * n, lanes) * x[j];
}

/* y = the rows of mortar m, over the owned columns, times x. The processor fetches ahead only if
 * all of a sweep reads memory in one direction. */
INLINE void multiply_rows(const hdg_matrix *a, const int step, int32_t m, const double *x, double *y) {
  const int n = row_count(a, m), count = (int)(row_begin(a, m + 1) - row_begin(a, m));
  for (int i = 0; i < n; i += LANES) {
    const int lanes = MIN(LANES, n - i);
    const double *values = a->values + a->value_start[m + (step < 0)] + i;
    const hdg_block *b = step > 0 ? row_begin(a, m) : row_begin(a, m + 1) - 1;
    vec sums[2] = {{0}};
    for (int k = 0; k < count; k++, b += step) {
      if (step < 0) values -= b->size * n;
      if (is_owned(a, b))
        add_columns(sums, step, lanes, n, b->size, values, x + (b->column - a->first_row));
      if (step > 0) values += b->size * n;
    }
    *(vec *)(y + i) = sums[0] + sums[1];
  }
}

static int invert_diagonal(const hdg_relaxation *r, double *scratch) {
  for (int32_t m = 0; m < r->matrix->num_mortars; m++)
    if (invert_block(r->matrix, m, r->inverses + r->inverse_offset[m], scratch)) return HDG_SINGULAR;
  return HDG_OK;
}

INLINE int32_t mortar_at(const hdg_relaxation *r, int action, int32_t step) {
  if (action == HDG_BACKWARD) step = r->matrix->num_mortars - 1 - step;
  return r->sequence && action != HDG_MULTIPLY ? r->sequence[step] : step;
}

/* Prefetch mortar m's data, because the processor does not foresee a sweep along the flow. */
INLINE void prefetch(const hdg_relaxation *r, int32_t m) {
  for (int64_t j = r->matrix->value_start[m]; j < r->matrix->value_start[m + 1]; j += 8)
    __builtin_prefetch(r->matrix->values + j);
  for (int64_t j = r->inverse_offset[m]; j < r->inverse_offset[m + 1]; j += 8)
    __builtin_prefetch(r->inverses + j);
  __builtin_prefetch(row_begin(r->matrix, m));
}

/* One mortar's part of a product or of a sweep. */
INLINE void relax_rows(const hdg_relaxation *r, int action, int32_t m, const double *b,
                       double *x, double *restrict y) {
  const int n = row_count(r->matrix, m);
  const int64_t first = r->matrix->row_offset[m];
  if (action == HDG_BACKWARD)
    multiply_rows(r->matrix, -1, m, x, y);
  else
    multiply_rows(r->matrix, 1, m, action == HDG_MULTIPLY ? b : x, y);
  if (action == HDG_MULTIPLY) {
    scaled_copy(n, 1, y, x + first);
    return;
  }
  for (int i = 0; i < n; i += LANES)
    *(vec *)(y + i) = load_first(b + first + i, MIN(LANES, n - i)) - *(vec *)(y + i);
  for (int i = 0; i < n; i += LANES) {
    const int lanes = MIN(LANES, n - i);
    vec sums[2] = {load_first(x + first + i, lanes), {0}};
    add_columns(sums, 1, lanes, n, n, r->inverses + r->inverse_offset[m] + i, y);
    store_first(x + first + i, sums[0] + sums[1], lanes);
  }
}

/* One mortar's part, for a constant n <= 4 rows, where unrolled loops beat masked vectors. */
INLINE void relax_few_rows(const int n, const hdg_relaxation *r, int action, int32_t m,
                           const double *b, double *x) {
  const hdg_matrix *a = r->matrix;
  const int back = action == HDG_BACKWARD, count = (int)(row_begin(a, m + 1) - row_begin(a, m));
  const double *next = a->values + a->value_start[m + back], *in = action == HDG_MULTIPLY ? b : x;
  double y[4] = {0};
  for (int block = 0; block < count; block++) {
    const hdg_block *k = row_begin(a, m) + (back ? count - 1 - block : block);
    const double *values = back ? next - k->size * n : next;
    next = back ? values : values + k->size * n;
    for (int j = 0; j < n * n; j += 8) __builtin_prefetch(values + j + (back ? -AHEAD : AHEAD));
    if (!is_owned(a, k)) continue;
    const double *part = in + (k->column - a->first_row);
    double sum[4] = {0};
    if (k->size == n) {
      for (int j = 0; j < n; j++)
        for (int i = 0; i < n; i++) sum[i] += values[j * n + i] * part[j];
    } else {
      for (int j = 0; j < k->size; j++)
        for (int i = 0; i < n; i++) sum[i] += values[j * n + i] * part[j];
    }
    for (int i = 0; i < n; i++) y[i] += sum[i];
  }
  const int64_t first = a->row_offset[m];
  if (action != HDG_MULTIPLY) {
    const double *inverse = r->inverses + r->inverse_offset[m];
    double residual[4];
    for (int i = 0; i < n; i++) residual[i] = b[first + i] - y[i], y[i] = x[first + i];
    for (int j = 0; j < n; j++)
      for (int i = 0; i < n; i++) y[i] += inverse[j * n + i] * residual[j];
  }
  for (int i = 0; i < n; i++) x[first + i] = y[i];
}

static int relax(const hdg_relaxation *r, int action, const double *b, double *x) {
  const hdg_matrix *a = r->matrix;
  const ptrdiff_t most = padded(r->max_rows);
  double *y = aligned_alloc(64, (size_t)(most * (most + 2) + 8) * sizeof(double));
  if (!y) return HDG_NO_MEMORY;
  if (action == HDG_INVERT_DIAGONAL) {
    const int status = invert_diagonal(r, y);
    return free(y), status;
  }
  if (a->is_lower) return multiply_lower(a, b, x, y), free(y), HDG_OK;
  const int jumps = r->sequence && action != HDG_MULTIPLY;
  for (int32_t k = 0; k < a->num_mortars; k++) {
    const int32_t m = mortar_at(r, action, k);
    const int n = row_count(a, m);
    if (jumps && k + 16 < a->num_mortars) prefetch(r, mortar_at(r, action, k + (n > 4 ? 4 : 16)));
    if (n == 2)
      relax_few_rows(2, r, action, m, b, x);
    else if (n == 3)
      relax_few_rows(3, r, action, m, b, x);
    else if (n == 4)
      relax_few_rows(4, r, action, m, b, x);
    else
      relax_rows(r, action, m, b, x, y);
  }
  free(y);
  return HDG_OK;
}

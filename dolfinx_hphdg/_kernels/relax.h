/* Products and block Gauss-Seidel sweeps with the owned columns of the trace matrix. */
#pragma once
#include "lu.h"
#include "matrix.h"

/* sums += the first `lanes` rows of a block, stored by columns of length n, times x */
INLINE void add_columns(vec sums[2], int lanes, int n, int columns, const double *values,
                        const double *x) {
  int j = 0;
  for (; j + 2 <= columns; j += 2) {
    sums[0] += load_first(values + j * n, lanes) * x[j];
    sums[1] += load_first(values + (j + 1) * n, lanes) * x[j + 1];
  }
  if (j < columns) sums[0] += load_first(values + j * n, lanes) * x[j];
}

/* y = the rows of mortar m, over the owned columns before `end`, times x */
INLINE void multiply_rows(const hdg_matrix *a, int32_t m, int32_t end, const double *x, double *y) {
  const int n = row_count(a, m);
  for (int i = 0; i < n; i += LANES) {
    const int lanes = MIN(LANES, n - i);
    const double *values = a->values + a->value_start[m] + i;
    vec sums[2] = {{0}};
    for (const hdg_block *b = row_begin(a, m); b < row_begin(a, m + 1) && b->column < end; b++) {
      if (b->column >= a->first_row)
        add_columns(sums, lanes, n, b->size, values, x + (b->column - a->first_row));
      values += b->size * n;
    }
    *(vec *)(y + i) = sums[0] + sums[1];
  }
}

static int invert_diagonal(const hdg_relaxation *r, double *scratch) {
  for (int32_t m = 0; m < r->matrix->num_mortars; m++) {
    const int n = row_count(r->matrix, m);
    const double *block = find_block(r->matrix, m, first_column(r->matrix, m));
    double *lu = scratch, *scale = lu + n * n, *inverse = r->inverses + r->inverse_offset[m];
    int32_t *pivots = (int32_t *)(scale + n);
    for (int i = 0; i < n; i++) {
      scale[i] = 1;
      for (int j = 0; j < n; j++) lu[i * n + j] = block[i * n + j], inverse[i * n + j] = i == j;
    }
    if (lu_factor(n, lu, n, pivots, scale, scale) == 0) return HDG_SINGULAR;
    lu_solve(n, n, lu, n, pivots, inverse, n);
  }
  return HDG_OK;
}

INLINE int32_t mortar_at(const hdg_relaxation *r, int action, int32_t step) {
  if (action == HDG_BACKWARD) step = r->matrix->num_mortars - 1 - step;
  return r->sequence && action != HDG_MULTIPLY ? r->sequence[step] : step;
}

/* The processor foresees neither a backward sweep nor one along the flow. */
INLINE void prefetch(const hdg_relaxation *r, int32_t m) {
  for (int64_t j = r->matrix->value_start[m]; j < r->matrix->value_start[m + 1]; j += 8)
    __builtin_prefetch(r->matrix->values + j);
  for (int64_t j = r->inverse_offset[m]; j < r->inverse_offset[m + 1]; j += 8)
    __builtin_prefetch(r->inverses + j);
  __builtin_prefetch(row_begin(r->matrix, m));
}

/* One mortar's part of a product or of a sweep, over the owned columns before `end`. */
INLINE void relax_rows(const hdg_relaxation *r, int action, int32_t m, int32_t end, const double *b,
                       double *x, double *restrict y) {
  const int n = row_count(r->matrix, m);
  const int64_t first = r->matrix->row_offset[m];
  multiply_rows(r->matrix, m, end, action == HDG_MULTIPLY ? b : x, y);
  if (action == HDG_MULTIPLY) {
    scaled_copy(n, 1, y, x + first);
    return;
  }
  for (int i = 0; i < n; i += LANES)
    *(vec *)(y + i) = load_first(b + first + i, MIN(LANES, n - i)) - *(vec *)(y + i);
  for (int i = 0; i < n; i += LANES) {
    const int lanes = MIN(LANES, n - i);
    vec sums[2] = {load_first(x + first + i, lanes), {0}};
    add_columns(sums, lanes, n, n, r->inverses + r->inverse_offset[m] + i, y);
    store_first(x + first + i, sums[0] + sums[1], lanes);
  }
}

/* The same for a constant n of at most 4, where unrolled loops beat masked vectors. */
INLINE void relax_few_rows(const int n, const hdg_relaxation *r, int action, int32_t m, int32_t end,
                           const double *b, double *x) {
  const hdg_matrix *a = r->matrix;
  const double *values = a->values + a->value_start[m], *in = action == HDG_MULTIPLY ? b : x;
  const hdg_block *last = row_begin(a, m + 1);
  double y[4] = {0};
  for (const hdg_block *k = row_begin(a, m); k < last && k->column < end; values += k++->size * n) {
    if (k->column < a->first_row) continue;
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
  const int status = action == HDG_INVERT_DIAGONAL ? invert_diagonal(r, y) : HDG_OK;
  const int only_lower = action == HDG_FORWARD_FROM_ZERO && !r->sequence;
  const int jumps = action == HDG_BACKWARD || (r->sequence && action != HDG_MULTIPLY);
  for (int32_t k = 0; k < a->num_mortars && action != HDG_INVERT_DIAGONAL; k++) {
    const int32_t m = mortar_at(r, action, k);
    const int32_t end = only_lower ? first_column(a, m) : a->first_row + a->num_rows;
    const int n = row_count(a, m);
    if (jumps && k + 16 < a->num_mortars) prefetch(r, mortar_at(r, action, k + (n > 4 ? 4 : 16)));
    if (n == 2)
      relax_few_rows(2, r, action, m, end, b, x);
    else if (n == 3)
      relax_few_rows(3, r, action, m, end, b, x);
    else if (n == 4)
      relax_few_rows(4, r, action, m, end, b, x);
    else
      relax_rows(r, action, m, end, b, x, y);
  }
  free(y);
  return status;
}

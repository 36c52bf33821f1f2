/* Products and Gauss-Seidel sweeps for mortars with many unknowns; see hdg_smoother. They are bound
 * by memory, so each block is read as seldom as possible, and may be stored in single precision. */
#pragma once
#include "lu.h"
#include "matrix.h"

enum { PANEL = 5 };         /* The most vectors of rows that stay in registers */
enum { BYTES_AHEAD = 8192 }; /* How far ahead memory is fetched, at least */

/* Memory that is needed soon. It is fetched at an even pace, `step` bytes with each column, so that
 * this goes on while blocks are used a second time. */
typedef struct {
  const char *at;
  ptrdiff_t step;
} fetcher;

/* The stored blocks: doubles, or floats if `is_single`. A block is addressed by its first entry. */
typedef struct {
  const char *values;
  int is_single;
  fetcher *next;
} stream;

/* Floats are loaded in whole vectors. What follows a column is finite, and is never used. */
INLINE vec load_entries(const int is_single, const char *at, int count) {
  if (is_single) return load_singles((const float *)at);
  return count == LANES ? *(const vec *)at : load_first((const double *)at, count);
}

/* `apply_block` for `count` rows that fill so many vectors. */
INLINE void apply_panel(const int vectors, int count, const stream s, int64_t entry, int n, int width,
                        const double *x, double *rows, const double *v, double *columns) {
  const int last = vectors - 1, tail = count - last * LANES, size = s.is_single ? 4 : 8;
  const char *column = s.values + entry * size, *ahead = s.next->at;
  const ptrdiff_t step = s.next->step;
  s.next->at += width * step;
  vec sums[PANEL], factors[PANEL];
  for (int k = 0; k < vectors; k++) {
    sums[k] = (vec){0};
    if (v) factors[k] = k < last ? *(const vec *)(v + k * LANES) : load_first(v + k * LANES, tail);
  }
  for (int j = 0; j < width; j++, column += n * size, ahead += step) {
    vec products = {0};
#pragma GCC unroll 5
    for (int k = 0; k < vectors; k++) {
      if (k * LANES * size % 64 == 0) __builtin_prefetch(ahead + k * LANES * size, 0, 2);
      const vec a = load_entries(s.is_single, column + k * LANES * size, k < last ? LANES : tail);
      if (x) sums[k] += a * x[j];
      if (v) products += a * factors[k];
    }
    if (v) columns[j] += sum_lanes(products);
  }
  for (int k = 0; k < vectors && x; k++) *(vec *)(rows + k * LANES) += sums[k];
}

/* With the block B of n rows at this entry: rows += B x, and columns += B^T v. Either part is
 * skipped for NULL. `rows` is padded to whole vectors. */
INLINE void apply_block(const stream s, int64_t entry, int n, int width, const double *x,
                        double *rows, const double *v, double *columns) {
  for (int i = 0; i < n; i += PANEL * LANES) {
    const int count = MIN(PANEL * LANES, n - i), vectors = (count + LANES - 1) / LANES;
#pragma GCC unroll 5
    for (int k = 1; k <= PANEL; k++) /* Each size gets code of its own. */
      if (vectors == k)
        apply_panel(k, count, s, entry + i, n, width, x, rows + i, v ? v + i : NULL, columns);
  }
}

enum { EARLIER = 1, LATER = 2, DIAGONAL = 4 }; /* Where a block's mortar comes in a forward sweep */

/* `apply_block` for those owned blocks of mortar m whose places are `wanted`. x and `columns` are
 * over all rows. Returns the entry of the diagonal block. */
INLINE int64_t apply_row(const hdg_matrix *a, const stream s, const uint8_t *places, int32_t m,
                         int wanted, const double *x, double *rows, const double *v, double *columns) {
  const int n = row_count(a, m);
  int64_t entry = a->value_start[m], diagonal = 0;
  for (const hdg_block *b = row_begin(a, m); b < row_begin(a, m + 1); entry += b++->size * n) {
    const int32_t first = b->column - a->first_row;
    if (b->column == first_column(a, m))
      diagonal = entry;
    else if (is_owned(a, b) && (!places || places[b - a->blocks] & wanted))
      apply_block(s, entry, n, b->size, x ? x + first : NULL, rows, v, v ? columns + first : NULL);
  }
  return diagonal;
}

/* out = A x, for a matrix that `is_lower`. Each block serves twice while it is in the cache. */
__attribute__((nonnull)) static void multiply_lower(const hdg_matrix *a, const double *x, double *out,
                                                    double *y) {
  fetcher next;
  const stream s = {(const char *)a->values, 0, &next};
  for (int32_t m = 0; m < a->num_mortars; m++) {
    const int n = row_count(a, m);
    const double *own = x + a->row_offset[m];
    next = (fetcher){s.values + 8 * a->value_start[m] + BYTES_AHEAD, 8 * n};
    memset(y, 0, (size_t)padded(n) * sizeof(double));
    apply_block(s, apply_row(a, s, NULL, m, EARLIER, x, y, own, out), n, n, own, y, NULL, NULL);
    scaled_copy(n, 1, y, out + a->row_offset[m]);
  }
}

/* Invert mortar m's diagonal block. `scratch` has room for it and two more columns. */
static int invert_block(const hdg_matrix *a, int32_t m, double *inverse, double *scratch) {
  const int n = row_count(a, m);
  const double *block = find_block(a, m, first_column(a, m));
  double *lu = scratch, *scale = lu + n * n;
  int32_t *pivots = (int32_t *)(scale + n);
  for (int i = 0; i < n; i++) {
    scale[i] = 1;
    for (int j = 0; j < n; j++) lu[i * n + j] = block[i * n + j], inverse[i * n + j] = i == j;
  }
  if (lu_factor(n, lu, n, pivots, scale, scale) == 0) return HDG_SINGULAR;
  lu_solve(n, n, lu, n, pivots, inverse, n);
  return HDG_OK;
}

/* Fill `places`, and `inverses` or `singles`. */
static int prepare_smoother(const hdg_smoother *r, double *scratch) {
  const hdg_matrix *a = r->matrix;
  int32_t *turn = malloc(((size_t)a->num_rows + 1) * sizeof(int32_t)); /* By a mortar's first row */
  if (!turn) return HDG_NO_MEMORY;
  for (int32_t k = 0; k < a->num_mortars; k++) turn[a->row_offset[r->sequence ? r->sequence[k] : k]] = k;
  int status = HDG_OK;
  for (int32_t m = 0; m < a->num_mortars && !status; m++) {
    const int n = row_count(a, m);
    double *inverse = r->singles ? scratch : r->inverses + r->inverse_offset[m];
    status = invert_block(a, m, inverse, scratch + n * n);
    int64_t entry = a->value_start[m];
    for (const hdg_block *b = row_begin(a, m); b < row_begin(a, m + 1); entry += b++->size * n) {
      const int is_diagonal = b->column == first_column(a, m);
      const int is_later = is_owned(a, b) && turn[b->column - a->first_row] > turn[a->row_offset[m]];
      r->places[b - a->blocks] = is_diagonal ? DIAGONAL : is_later ? LATER : EARLIER;
      const double *from = is_diagonal ? inverse : a->values + entry;
      const double scale = is_diagonal ? 1 / r->scale : r->scale;
      for (int i = 0; r->singles && i < b->size * n; i++) r->singles[entry + i] = (float)(scale * from[i]);
    }
  }
  return free(turn), status;
}

/* A sweep. `others` gathers, with their sign turned, what the later mortars add to each row.
 * y has room for two padded mortars. */
__attribute__((nonnull)) INLINE void smooth_as(const int is_single, const hdg_smoother *r, int is_forward,
                                               const double *b, double *x, double *others, double *y) {
  const hdg_matrix *a = r->matrix;
  const double scale = is_single ? r->scale : 1;
  const int size = is_single ? 4 : 8;
  fetcher next;
  const stream s = {is_single ? (const char *)r->singles : (const char *)a->values, is_single, &next};
  const stream inverses = {(const char *)r->inverses, 0, &next};
  memset(others, 0, (size_t)a->num_rows * sizeof(double));
  for (int32_t k = 0; k < a->num_mortars; k++) {
    const int32_t step = is_forward ? k : a->num_mortars - 1 - k;
    const int32_t m = r->sequence ? r->sequence[step] : step;
    const int n = row_count(a, m);
    const int64_t first = a->row_offset[m];
    const int32_t after = MIN(MAX(step + (is_forward ? 1 : -1), 0), a->num_mortars - 1);
    const int32_t soon = r->sequence ? r->sequence[after] : after;
    const int64_t columns = (a->value_start[m + 1] - a->value_start[m]) / MAX(n, 1);
    const int64_t bytes = (a->value_start[soon + 1] - a->value_start[soon]) * size;
    const ptrdiff_t pace = bytes / MAX(1, a->is_lower ? 2 * columns - n : columns);
    next = (fetcher){s.values + a->value_start[soon] * size, pace};
    for (int j = 0; j < n * n && !is_single; j += 8) __builtin_prefetch(r->inverses + r->inverse_offset[soon] + j, 0, 2);
    double *solved = y + padded(n), damping = r->damping[m];
    memset(y, 0, (size_t)(2 * padded(n)) * sizeof(double));
    const int wanted = is_forward ? EARLIER : EARLIER | LATER;
    const int64_t diagonal = apply_row(a, s, r->places, m, wanted, x, y, NULL, NULL);
    for (int i = 0; i < n; i++) y[i] = scale * (b[first + i] + others[first + i]) - y[i];
    apply_block(is_single ? s : inverses, is_single ? diagonal : r->inverse_offset[m], n, n, y, solved,
                NULL, NULL);
    for (int i = 0; i < n; i++) {
      x[first + i] = damping * solved[i] + (is_forward ? 0 : (1 - damping) * x[first + i]);
      others[first + i] = (1 - damping) / scale * y[i];
      solved[i] = -x[first + i] / scale;
    }
    if (is_forward && !is_single) {
      /* The inverse's round-off must be in the residual, or a coarse solve magnifies it. */
      apply_block(s, diagonal, n, n, solved, y, NULL, NULL);
      scaled_copy(n, 1, y, others + first);
    }
    if (a->is_lower) apply_row(a, s, NULL, m, EARLIER, NULL, y, solved, others);
  }
  for (int32_t m = 0; m < a->num_mortars && is_forward && !a->is_lower; m++) {
    next = (fetcher){s.values + a->value_start[m + 1] * size, 2 * size * row_count(a, m)};
    memset(y, 0, (size_t)padded(row_count(a, m)) * sizeof(double));
    apply_row(a, s, r->places, m, LATER, x, y, NULL, NULL);
    axpy(row_count(a, m), -1 / scale, y, others + a->row_offset[m]);
  }
}

static int smooth(const hdg_smoother *r, int action, const double *b, double *x, double *residual) {
  const ptrdiff_t most = padded(r->max_rows);
  double *y = aligned_alloc(64, (size_t)(2 * most * (most + 2) + 8) * sizeof(double));
  if (!y) return HDG_NO_MEMORY;
  int status = HDG_OK;
  if (action == HDG_INVERT_DIAGONAL)
    status = prepare_smoother(r, y);
  else if (r->singles)
    smooth_as(1, r, action == HDG_FORWARD, b, x, residual, y);
  else
    smooth_as(0, r, action == HDG_FORWARD, b, x, residual, y);
  return free(y), status;
}

/* Products of dense, row-major matrices. The including file defines the SIMD type vec of LANES
 * doubles, and TILE_ROWS, load_first, store_first, load_singles and sum_lanes. */
#pragma once
#include "internal.h"

/* y += c x */
INLINE void axpy(int n, double c, const double *restrict x, double *restrict y) {
  int j = 0;
  for (; j + LANES <= n; j += LANES) *(vec *)(y + j) += c * *(const vec *)(x + j);
  if (j < n) store_first(y + j, load_first(y + j, n - j) + c * load_first(x + j, n - j), n - j);
}

/* y = c x */
INLINE void scaled_copy(int n, double c, const double *x, double *y) {
  int j = 0;
  for (; j + LANES <= n; j += LANES) *(vec *)(y + j) = c * *(const vec *)(x + j);
  if (j < n) store_first(y + j, c * load_first(x + j, n - j), n - j);
}

INLINE double dot(int n, const double *x, const double *y) {
  if (n < 4) {
    double sum = 0;
    for (int j = 0; j < 3; j++)
      if (j < n) sum += x[j] * y[j];
    return sum;
  }
  vec sums = {0};
  int j = 0;
  for (; j + LANES <= n; j += LANES) sums += *(const vec *)(x + j) * *(const vec *)(y + j);
  if (j < n) sums += load_first(x + j, n - j) * load_first(y + j, n - j);
  return sum_lanes(sums);
}

/* B += c A, both m by n */
INLINE void add_block(int m, int n, double c, const double *a, ptrdiff_t lda, double *b,
                      ptrdiff_t ldb) {
  for (int i = 0; i < m; i++) axpy(n, c, a + i * lda, b + i * ldb);
}

/* C = (C if accumulate) + alpha A B, with A[i][l] = a[i * a_row + l * a_column] */
typedef struct {
  double alpha;
  ptrdiff_t a_row, a_column, ldb, ldc;
  int depth, accumulate;
} product;

/* Compute a tile of C that fits the registers. The last vector of each row has `tail` lanes. */
INLINE void tile(const int rows, const int vectors, int tail, const product *p, const double *a,
                 const double *b, double *c) {
  vec sum[TILE_ROWS][3];
  const ptrdiff_t a_row = p->a_row, a_column = p->a_column, ldb = p->ldb, ldc = p->ldc;
#pragma GCC unroll 8
  for (int i = 0; i < rows; i++)
#pragma GCC unroll 3
    for (int j = 0; j < vectors; j++) sum[i][j] = (vec){0};
  for (int l = 0; l < p->depth; l++) {
    vec row[3];
#pragma GCC unroll 3
    for (int j = 0; j < vectors; j++) {
      const double *from = b + l * ldb + j * LANES;
      row[j] = j + 1 < vectors ? *(const vec *)from : load_first(from, tail);
    }
#pragma GCC unroll 8
    for (int i = 0; i < rows; i++)
#pragma GCC unroll 3
      for (int j = 0; j < vectors; j++) sum[i][j] += a[i * a_row + l * a_column] * row[j];
  }
  const double alpha = p->alpha;
  const int accumulate = p->accumulate;
#pragma GCC unroll 8
  for (int i = 0; i < rows; i++)
#pragma GCC unroll 3
    for (int j = 0; j < vectors; j++) {
      double *to = c + i * ldc + j * LANES;
      const int lanes = j + 1 < vectors ? LANES : tail;
      vec value = alpha * sum[i][j];
      if (accumulate) value += load_first(to, lanes);
      store_first(to, value, lanes);
    }
}

INLINE void tile_column(int m, const int vectors, int tail, const product *p, const double *a,
                        const double *b, double *c) {
  int i = 0;
  for (; i + TILE_ROWS <= m; i += TILE_ROWS)
    tile(TILE_ROWS, vectors, tail, p, a + i * p->a_row, b, c + i * p->ldc);
#pragma GCC unroll 4
  for (int rows = 4; rows > 0; rows--)
    if (m - i >= rows) {
      tile(rows, vectors, tail, p, a + i * p->a_row, b, c + i * p->ldc);
      i += rows;
    }
}

static void multiply_in_cache(int m, int n, const product *p, const double *a, const double *b,
                              double *c) {
  for (int j = 0, width; j < n; j += width) {
    width = MIN(n - j, n - j > 3 * LANES && n - j <= 4 * LANES ? 2 * LANES : 3 * LANES);
    const int tail = (width - 1) % LANES + 1;
    if (width > 2 * LANES)
      tile_column(m, 3, tail, p, a, b + j, c + j);
    else if (width > LANES)
      tile_column(m, 2, tail, p, a, b + j, c + j);
    else
      tile_column(m, 1, tail, p, a, b + j, c + j);
  }
}

enum { BLOCK = 128 }; /* the rows and columns of a block of A that stays in the cache */

static void multiply_by_blocks(int m, int n, const product *p, const double *a, const double *b,
                               double *c) {
  product part = *p;
  for (int l = 0; l < MAX(p->depth, 1); l += BLOCK, part.accumulate = 1) {
    part.depth = MIN(BLOCK, p->depth - l);
    for (int i = 0; i < m; i += BLOCK)
      multiply_in_cache(MIN(BLOCK, m - i), n, &part, a + i * p->a_row + l * p->a_column,
                        b + l * p->ldb, c + i * p->ldc);
  }
}

/* C (m by n) = (C if accumulate) + alpha A (m by k) B (k by n) */
INLINE void gemm(int m, int n, int k, double alpha, const double *a, ptrdiff_t a_row,
                 ptrdiff_t a_column, const double *b, ptrdiff_t ldb, int accumulate, double *c,
                 ptrdiff_t ldc) {
  const product p = {alpha, a_row, a_column, ldb, ldc, k, accumulate};
  if (k <= BLOCK + BLOCK / 2 && m <= 2 * BLOCK)
    multiply_in_cache(m, n, &p, a, b, c);
  else
    multiply_by_blocks(m, n, &p, a, b, c);
}

/* y += alpha A x or, if transposed, y += alpha A^T x; A is m by n */
static void gemv(int transposed, int m, int n, double alpha, const double *a, ptrdiff_t lda,
                 const double *x, double *y) {
  if (transposed) {
    gemm(1, n, m, alpha, x, 0, 1, a, lda, 1, y, 0);
    return;
  }
  const int whole = n / LANES * LANES;
  int i = 0;
  for (; i + 4 <= m; i += 4) { /* Several sums at once hide the latency of each. */
    const double *rows = a + i * lda;
    vec sums[4] = {{0}};
    for (int j = 0; j < whole; j += LANES)
#pragma GCC unroll 4
      for (int k = 0; k < 4; k++) sums[k] += *(const vec *)(rows + k * lda + j) * *(const vec *)(x + j);
#pragma GCC unroll 4
    for (int k = 0; k < 4; k++) {
      if (whole < n) sums[k] += load_first(rows + k * lda + whole, n - whole) * load_first(x + whole, n - whole);
      y[i + k] += alpha * sum_lanes(sums[k]);
    }
  }
  for (; i < m; i++) y[i] += alpha * dot(n, a + i * lda, x);
}

/* The Galerkin product of the trace matrix with a dense block for each mortar; see hdg_projection. */
#pragma once
#include "dense.h"
#include "matrix.h"

INLINE int function_count(const hdg_projection *q, int32_t m) { return (int)(q->start[m + 1] - q->start[m]); }

/* Insertion sort. Columns are numbered as the mortars meet them, so a row is nearly in order. */
INLINE void sort_columns(int32_t *columns, int64_t count) {
  for (int64_t i = 1, j; i < count; i++) {
    const int32_t column = columns[i];
    for (j = i; j > 0 && columns[j - 1] > column; j--) columns[j] = columns[j - 1];
    columns[j] = column;
  }
}

/* Count the entries of each row, or list them. `marks` is [column], and less than 0 at first. */
static void list_entries(const hdg_projection *q, int64_t *starts, int32_t *columns, int32_t *marks) {
  starts[0] = 0;
  for (int32_t row = 0; row < q->size; row++) {
    int64_t end = starts[row] + 1; /* Even an empty row has its diagonal. */
    marks[row] = row;
    if (columns) columns[starts[row]] = row;
    for (int64_t k = q->first[row]; k < q->first[row + 1]; k++) {
      const int32_t m = q->mortars[q->by_column[k]];
      for (int64_t j = q->neighbour_start[m]; j < q->neighbour_start[m + 1]; j++) {
        const int32_t other = q->neighbours[j];
        for (int64_t f = q->start[other]; f < q->start[other + 1]; f++) {
          const int32_t column = q->columns[f];
          if (column < 0 || marks[column] == row) continue;
          marks[column] = row;
          if (columns) columns[end] = column;
          end++;
        }
      }
    }
    if (columns) sort_columns(columns + starts[row], end - starts[row]);
    starts[row + 1] = end;
  }
}

static int project(const hdg_projection *q, int64_t *starts, int32_t *columns, double *values) {
  const hdg_matrix *a = q->matrix;
  int64_t rows = 0, functions = 0, widest = 0;
  for (int32_t m = 0; m < a->num_mortars; m++) {
    rows = MAX(rows, row_count(a, m)), functions = MAX(functions, function_count(q, m));
    widest = MAX(widest, a->block_start[m + 1] - a->block_start[m]);
  }
  const ptrdiff_t ld = widest * functions;
  int32_t *places = malloc(((size_t)(q->size + ld) + 1) * sizeof(int32_t)), *targets = places + q->size;
  double *left = malloc(((size_t)(functions * (rows + ld)) + 1) * sizeof(double));
  if (!places || !left) return free(places), free(left), HDG_NO_MEMORY;
  memset(places, -1, (size_t)q->size * sizeof(int32_t));
  list_entries(q, starts, columns, places);
  double *products = left + functions * rows; /* [function of m][function of a block's mortar] */
  for (int32_t m = 0; m < a->num_mortars && columns; m++) {
    const int n = row_count(a, m), count = function_count(q, m);
    const double *block = a->values + a->value_start[m];
    const int32_t *neighbour = q->neighbours + q->neighbour_start[m];
    int width = 0;
    for (const hdg_block *b = row_begin(a, m); b < row_begin(a, m + 1); block += b++->size * n) {
      if (!is_owned(a, b)) continue;
      while (first_column(a, *neighbour) < b->column) neighbour++;
      const int32_t other = *neighbour;
      const int others = function_count(q, other);
      const double factor = a->is_lower && other == m ? 0.5 : 1;
      gemm(b->size, count, n, factor, block, n, 1, q->values + q->value_start[m], count, 0, left, count);
      gemm(count, others, b->size, 1, left, 1, count, q->values + q->value_start[other], others, 0,
           products + width, ld);
      memcpy(targets + width, q->columns + q->start[other], (size_t)others * sizeof(int32_t));
      width += others;
    }
    for (int i = 0; i < count; i++) {
      const int32_t row = q->columns[q->start[m] + i];
      if (row < 0) continue;
      for (int64_t k = starts[row]; k < starts[row + 1]; k++) places[columns[k]] = (int32_t)(k - starts[row]);
      for (int j = 0; j < width; j++)
        if (targets[j] >= 0) values[starts[row] + places[targets[j]]] += products[i * ld + j];
    }
  }
  return free(places), free(left), HDG_OK;
}

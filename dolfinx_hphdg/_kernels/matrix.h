/* Access to the trace matrix. It has a dense block for each pair of mortars (overlaps of two
 * facets) that share a cell; m is an owned mortar. */
#pragma once
#include "internal.h"

INLINE int row_count(const hdg_matrix *matrix, int32_t m) {
  return (int)(matrix->row_offset[m + 1] - matrix->row_offset[m]);
}

INLINE int32_t first_column(const hdg_matrix *matrix, int32_t m) {
  return matrix->first_row + (int32_t)matrix->row_offset[m];
}

INLINE const hdg_block *row_begin(const hdg_matrix *matrix, int32_t m) {
  return matrix->blocks + matrix->block_start[m];
}

INLINE int is_owned(const hdg_matrix *matrix, const hdg_block *block) {
  return (uint32_t)(block->column - matrix->first_row) < (uint32_t)matrix->num_rows;
}

/* Whether mortar m has room for a block that it couples to. */
INLINE int is_stored(const hdg_matrix *matrix, int32_t m, const hdg_block *block) {
  return !matrix->is_lower || block->column <= first_column(matrix, m) || !is_owned(matrix, block);
}

/* The values of mortar m's block that starts at this column. The block must exist. */
INLINE double *find_block(const hdg_matrix *matrix, int32_t m, int32_t column) {
  int position = 0;
  for (const hdg_block *b = row_begin(matrix, m); b < row_begin(matrix, m + 1); b++)
    position += b->column < column ? b->size : 0;
  return matrix->values + matrix->value_start[m] + position * row_count(matrix, m);
}

/* Add dense rows of mortar m, whose columns are those of `count` blocks. */
INLINE void add_rows(const hdg_matrix *matrix, int32_t m, int count, const hdg_block *blocks,
                      const double *dense_rows, ptrdiff_t ld) {
  const int n = row_count(matrix, m);
  for (int k = 0; k < count; dense_rows += blocks[k++].size) {
    if (!is_stored(matrix, m, blocks + k)) continue;
    double *restrict to = find_block(matrix, m, blocks[k].column);
    for (int j = 0; j < blocks[k].size; j++)
      for (int i = 0; i < n; i++) to[j * n + i] += dense_rows[i * ld + j];
  }
}

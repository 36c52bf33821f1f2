/* The sparsity pattern of the trace matrix, and insertion into it by blocks. */
#include "internal.h"

/* Which part holds a global column; makes the column relative to that part. */
INLINE int part_of(const hdg_matrix *matrix, int64_t *column) {
  if (*column < matrix->first_row || *column >= matrix->first_row + matrix->num_rows) return 1;
  *column -= matrix->first_row;
  return 0;
}

void hdg_pattern(const hdg_matrix *matrix, int32_t num_mortars, const int64_t *row_offset,
                 const int32_t *elements, const int64_t *start, const int64_t *column,
                 const int64_t *size) {
  enum { MOST_BLOCKS = 2 * 6 * 4 }; /* two hexahedra with every facet split */
  for (int part = 0; part < 2; part++) matrix->row_start[part][0] = matrix->column_start[part][0] = 0;
  for (int32_t m = 0; m < num_mortars; m++) {
    int64_t sorted[MOST_BLOCKS], length[2] = {0, 0};
    int count = 0;
    for (int side = 0; side < 2; side++) {
      const int32_t e = elements[2 * (ptrdiff_t)m + side];
      if (e < 0) continue;
      for (int64_t block = start[e]; block < start[e + 1] && count < MOST_BLOCKS; block++) {
        int k = count++;
        for (; k > 0 && column[sorted[k - 1]] > column[block]; k--) sorted[k] = sorted[k - 1];
        sorted[k] = block;
      }
    }
    for (int k = 0; k < count; k++) {
      int64_t first = column[sorted[k]];
      if (k > 0 && first == column[sorted[k - 1]]) continue;
      const int part = part_of(matrix, &first);
      for (int64_t j = 0; matrix->columns[part] && j < size[sorted[k]]; j++)
        matrix->columns[part][matrix->column_start[part][m] + length[part] + j] = first + j;
      length[part] += size[sorted[k]];
    }
    for (int part = 0; part < 2; part++) {
      matrix->column_start[part][m + 1] = matrix->column_start[part][m] + length[part];
      for (int64_t row = row_offset[m]; row < row_offset[m + 1]; row++)
        matrix->row_start[part][row + 1] = matrix->row_start[part][row] + length[part];
    }
  }
}

void hdg_expand_columns(const hdg_matrix *matrix, int part, int32_t num_mortars,
                        const int64_t *row_offset, int width, void *out) {
  for (int32_t m = 0; m < num_mortars; m++) {
    const int64_t *columns = matrix->columns[part] + matrix->column_start[part][m];
    const int64_t length = matrix->column_start[part][m + 1] - matrix->column_start[part][m];
    for (int64_t row = row_offset[m]; row < row_offset[m + 1]; row++) {
      const int64_t at = matrix->row_start[part][row];
      if (width == sizeof(int32_t))
        for (int64_t j = 0; j < length; j++) ((int32_t *)out)[at + j] = (int32_t)columns[j];
      else
        for (int64_t j = 0; j < length; j++) ((int64_t *)out)[at + j] = columns[j];
    }
  }
}

void hdg_add_strip(const hdg_matrix *matrix, int32_t mortar, int64_t first_row, int num_rows,
                   int count, const int64_t *column, const int64_t *size, const double *strip,
                   ptrdiff_t ld) {
  for (int block = 0; block < count; strip += size[block++]) {
    int64_t first = column[block], position = 0;
    const int part = part_of(matrix, &first);
    const int64_t *start = matrix->column_start[part] + mortar, length = start[1] - start[0];
    const int64_t *columns = matrix->columns[part] + start[0];
    for (int64_t span = length; span > 1; span -= span / 2)
      position += columns[position + span / 2] <= first ? span / 2 : 0;
    double *restrict to = matrix->values[part] + matrix->row_start[part][first_row] + position;
    for (int i = 0; i < num_rows; i++)
      for (int64_t j = 0; j < size[block]; j++) to[i * length + j] += strip[i * ld + j];
  }
}

void hdg_add_strips(const hdg_matrix *matrix, int32_t count, const int32_t *mortars,
                    const int64_t *row_offset, const int64_t *start, const int64_t *column,
                    const int64_t *size, const double *strips) {
  for (int32_t i = 0; i < count; i++) {
    const int64_t *rows = row_offset + mortars[i];
    ptrdiff_t ld = 0;
    for (int64_t block = start[i]; block < start[i + 1]; block++) ld += size[block];
    hdg_add_strip(matrix, mortars[i], rows[0], (int)(rows[1] - rows[0]),
                  (int)(start[i + 1] - start[i]), column + start[i], size + start[i], strips, ld);
    strips += (rows[1] - rows[0]) * ld;
  }
}

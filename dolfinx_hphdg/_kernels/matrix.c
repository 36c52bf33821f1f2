/* The pattern, insertion, export and row order of the block trace matrix of matrix.h. */
#include "matrix.h"

void hdg_pattern(const hdg_matrix *matrix, const int32_t *elements, const int64_t *start,
                 const hdg_block *blocks) {
  matrix->block_start[0] = matrix->value_start[0] = 0;
  for (int32_t m = 0; m < matrix->num_mortars; m++) {
    hdg_block *sorted = matrix->blocks + matrix->block_start[m];
    int count = 0, length = 0;
    for (int side = 0; side < 2; side++) {
      const int32_t e = elements[2 * (ptrdiff_t)m + side];
      if (e < 0) continue;
      for (const hdg_block *new = blocks + start[e]; new < blocks + start[e + 1]; new++) {
        if (!is_stored(matrix, m, new)) continue;
        int k = count;
        while (k > 0 && sorted[k - 1].column > new->column) k--;
        if (k > 0 && sorted[k - 1].column == new->column) continue;
        for (int j = count++; j > k; j--) sorted[j] = sorted[j - 1];
        sorted[k] = *new;
        length += new->size;
      }
    }
    matrix->block_start[m + 1] = matrix->block_start[m] + count;
    matrix->value_start[m + 1] = matrix->value_start[m] + length * (int64_t)row_count(matrix, m);
  }
}

void hdg_add_remote_rows(const hdg_matrix *matrix, int32_t count, const int32_t *mortars,
                    const int64_t *start, const hdg_block *blocks, const double *remote_rows) {
  for (int32_t i = 0; i < count; i++) {
    ptrdiff_t ld = 0;
    for (int64_t k = start[i]; k < start[i + 1]; k++) ld += blocks[k].size;
    add_rows(matrix, mortars[i], (int)(start[i + 1] - start[i]), blocks + start[i], remote_rows, ld);
    remote_rows += row_count(matrix, mortars[i]) * ld;
  }
}

/* The owned mortar whose first unknown is this global column. */
static int32_t mortar_of(const hdg_matrix *matrix, int32_t column) {
  int32_t m = 0;
  for (int32_t count = matrix->num_mortars; count > 1; count -= count / 2)
    m += first_column(matrix, m + count / 2) <= column ? count / 2 : 0;
  return m;
}

void hdg_copy_rows(const hdg_matrix *from, const hdg_matrix *to, const int32_t *columns) {
  double *values = to->values;
  for (int32_t m = 0; m < from->num_mortars; m++)
    for (const hdg_block *b = row_begin(to, m); b < row_begin(to, m + 1); b++) {
      const int n = row_count(to, m);
      const hdg_block block = {columns[b->column], b->size};
      if (is_stored(from, m, &block)) {
        memcpy(values, find_block(from, m, block.column), (size_t)(b->size * n) * sizeof *values);
      } else {
        const double *mirror = find_block(from, mortar_of(from, block.column), first_column(from, m));
        for (int j = 0; j < b->size; j++)
          for (int i = 0; i < n; i++) values[j * n + i] = mirror[i * b->size + j];
      }
      values += b->size * n;
    }
}

void hdg_add_diagonal(const hdg_matrix *matrix, const double *diagonal) {
  for (int32_t m = 0; m < matrix->num_mortars; m++) {
    const int n = row_count(matrix, m);
    double *block = find_block(matrix, m, first_column(matrix, m));
    for (int i = 0; i < n; i++) block[i * n + i] += diagonal[matrix->row_offset[m] + i];
  }
}

void hdg_export(const hdg_matrix *matrix, int owned, int32_t *lengths, int32_t *columns, double *values) {
  const int32_t shift = owned ? matrix->first_row : 0;
  for (int32_t m = 0; m < matrix->num_mortars; m++) {
    const int n = row_count(matrix, m);
    const hdg_block *first = row_begin(matrix, m), *last = row_begin(matrix, m + 1);
    int length = 0;
    for (const hdg_block *b = first; b < last; b++) length += is_owned(matrix, b) == owned ? b->size : 0;
    for (int i = 0; i < n; i++) *lengths++ = length;
    for (int i = 0; i < n && columns && length; i++) {
      const double *from = matrix->values + matrix->value_start[m] + i;
      for (const hdg_block *b = first; b < last; from += b++->size * n) {
        const double factor = matrix->is_lower && b->column == first_column(matrix, m) ? 0.5 : 1;
        for (int j = 0; j < b->size && is_owned(matrix, b) == owned; j++)
          *columns++ = b->column + j - shift, *values++ = factor * from[j * n];
      }
    }
  }
}

void hdg_transpose(const hdg_matrix *matrix, double *values) {
  for (int32_t m = 0; m < matrix->num_mortars; m++) {
    const int n = row_count(matrix, m);
    for (const hdg_block *b = row_begin(matrix, m); b < row_begin(matrix, m + 1); b++) {
      if (is_owned(matrix, b)) {
        const double *from = find_block(matrix, mortar_of(matrix, b->column), first_column(matrix, m));
        for (int j = 0; j < b->size; j++)
          for (int i = 0; i < n; i++) values[j * n + i] = from[i * b->size + j];
      }
      values += b->size * n;
    }
  }
}

/* A depth-first search, in which a mortar waits for those that it depends on far more than they
 * depend on it. Where the flow circulates, the search cuts the loop. */
int hdg_downwind_sequence(const hdg_matrix *matrix, int32_t *sequence) {
  const int32_t count = matrix->num_mortars;
  int32_t *stack = malloc(((size_t)count + 1) * sizeof(int32_t));
  int32_t *seen = calloc((size_t)count + 1, sizeof(int32_t)); /* 1 + the blocks looked at; 0 if not reached */
  for (int32_t root = 0, done = 0; stack && seen && root < count; root++) {
    int32_t depth = 0;
    if (!seen[root]) seen[stack[depth++] = root] = 1;
    while (depth > 0) {
      const int32_t m = stack[depth - 1];
      const hdg_block *b = row_begin(matrix, m) + seen[m]++ - 1;
      if (b == row_begin(matrix, m + 1)) {
        sequence[done++] = stack[--depth];
      } else if (is_owned(matrix, b)) {
        const int32_t other = mortar_of(matrix, b->column);
        const double mine = fabs(*find_block(matrix, m, b->column));
        if (!seen[other] && mine > 2 * fabs(*find_block(matrix, other, first_column(matrix, m))))
          seen[stack[depth++] = other] = 1;
      }
    }
  }
  const int status = stack && seen ? HDG_OK : HDG_NO_MEMORY;
  free(stack);
  free(seen);
  return status;
}

/* The loop over cells: static condensation, recovery and residuals. */
#pragma once
#include "eliminate.h"
#include "matrix.h"

/* Vectors hold a cell's components in their own order, and A in the order of elimination. */
static void read_cell(const local *l, const double *vector, double *to) {
  const double *from = vector + l->space->cell_offset[l->cell];
  for (int k = 0; k < l->space->num_cell_components; k++)
    for (int i = 0; i < l->modes[k]; i++) to[l->first[k] + i] = *from++;
}

static void write_cell(const local *l, const double *from, double *vector) {
  double *to = vector + l->space->cell_offset[l->cell];
  for (int k = 0; k < l->space->num_cell_components; k++)
    for (int i = 0; i < l->modes[k]; i++) *to++ = from[l->first[k] + i];
}

/* Returns whether any trace unknown is not zero. */
static int read_traces(const local *l, const double *vector, double *to) {
  const hdg_space *space = l->space;
  int any = 0;
  for (int s = space->side_start[l->cell]; s < space->side_start[l->cell + 1]; s++) {
    const int64_t *offset = space->mortar_offset + space->side_mortar[s];
    for (int64_t i = offset[0]; i < offset[1]; i++) any |= (*to++ = vector[i]) != 0;
  }
  return any;
}

static void add_traces(const local *l, const double *from, double *vector, int64_t shift) {
  const hdg_space *space = l->space;
  for (int s = space->side_start[l->cell]; s < space->side_start[l->cell + 1]; s++) {
    const int64_t *offset = space->mortar_offset + space->side_mortar[s];
    for (int64_t i = offset[0]; i < offset[1]; i++) vector[i - shift] += *from++;
  }
}

/* Record the size of each row of the Schur complement, and how far it is from symmetric. */
static void measure_schur(const local *l, hdg_sweep *sweep) {
  const ptrdiff_t ld = padded(l->t);
  double worst = sweep->asymmetry * sweep->asymmetry;
  for (int i = 0; i < l->t; i++) {
    const double *row = l->schur + i * ld;
    double size = 0;
    for (int j = 0; j < l->t; j++) size = MAX(size, fabs(row[j]));
    l->sizes[i] = size;
    for (int j = 0; j < i; j++) {
      const double gap = row[j] - l->schur[j * ld + i], scale = size * l->sizes[j];
      if (gap * gap > worst * scale) worst = gap * gap / MAX(scale, gap * gap / 4);
    }
  }
  sweep->asymmetry = sqrt(worst);
  add_traces(l, l->sizes, sweep->magnitude, l->space->mortar_offset[0]);
}

/* Decouple the fixed unknowns, and add the Schur complement to the trace matrix. */
static void insert_schur(const local *l, const hdg_sweep *sweep) {
  const hdg_space *space = l->space;
  const int first = space->side_start[l->cell], end = space->side_start[l->cell + 1];
  const ptrdiff_t ld = padded(l->t);
  for (int s = first, i = 0; s < end; s++) {
    const int64_t *offset = space->mortar_offset + space->side_mortar[s];
    sweep->side_stiffness[s] = l->sizes[i];
    for (int64_t k = offset[0]; k < offset[1]; k++, i++) {
      if (!sweep->fixed[k - space->mortar_offset[0]]) continue;
      for (int j = 0; j < l->t; j++) l->schur[i * ld + j] = l->schur[j * ld + i] = 0;
      l->schur[i * ld + i] = l->sizes[i] > 0 ? l->sizes[i] : 1;
    }
  }
  const double *dense_rows = l->schur;
  for (int s = first; s < end; dense_rows += sweep->side_blocks[s++].size * ld) {
    const int mortar = space->side_mortar[s], rows = sweep->side_blocks[s].size;
    if (mortar < sweep->matrix->num_mortars) {
      add_rows(sweep->matrix, mortar, end - first, sweep->side_blocks + first, dense_rows, ld);
    } else {
      double *to = sweep->remote_rows + sweep->remote_offset[mortar - sweep->matrix->num_mortars];
      for (int i = 0; i < rows; i++) scaled_copy(l->t, 1, dense_rows + i * ld, to + i * l->t);
    }
  }
}

/* y -= UPPER x or, if transposed, y -= LOWER^T x. UPPER is m by n and LOWER is n by m. */
INLINE void subtract(int transposed, int m, int n, const double *upper, const double *lower,
                     ptrdiff_t ld, const double *x, double *y) {
  if (transposed)
    gemv(1, n, m, -1, lower, ld, x, y);
  else
    gemv(0, m, n, -1, upper, ld, x, y);
}

static int sweep_cell(local *l, hdg_sweep *sweep) {
  const int transposed = sweep->transposed;
  const int status = sweep->action == HDG_RESIDUAL ? assemble(l) : *l->stages ? HDG_OK : factor(l);
  if (status) return status;
  const int has_traces = read_traces(l, sweep->state, l->trace_in);
  read_cell(l, sweep->action == HDG_RESIDUAL ? sweep->out : sweep->load, l->cell_in);
  if (has_traces) subtract(transposed, l->n, l->t, l->b, l->c, l->ld, l->trace_in, l->cell_in);
  if (sweep->action == HDG_RESIDUAL) {
    read_cell(l, sweep->state, l->cell_out);
    gemv(transposed, l->n, l->n, -1, l->a, l->ld, l->cell_out, l->cell_in);
    write_cell(l, l->cell_in, sweep->out);
  } else {
    solve_cell(l, transposed, l->cell_in, l->cell_out);
  }
  if (sweep->action == HDG_RECOVER) {
    write_cell(l, l->cell_out, sweep->out);
    return HDG_OK;
  }
  for (int i = 0; i < l->t; i++) l->trace_out[i] = 0;
  subtract(transposed, l->t, l->n, l->c, l->b, l->ld, l->cell_out, l->trace_out);
  if (has_traces) gemv(transposed, l->t, l->t, -1, l->d, l->ld, l->trace_in, l->trace_out);
  add_traces(l, l->trace_out, sweep->out, 0);
  if (sweep->matrix) {
    schur_complement(l);
    measure_schur(l, sweep);
    insert_schur(l, sweep);
  }
  return HDG_OK;
}

static int run_sweep(const hdg_space *space, const hdg_operator *op, hdg_sweep *sweep) {
  local l;
  int status = local_create(&l, space, op);
  if (status) return status;
  for (int cell = 0; cell < space->num_cells && !status; cell++) {
    local_select(&l, cell, sweep);
    status = sweep_cell(&l, sweep);
    sweep->failed_cell = cell;
  }
  local_destroy(&l);
  return status;
}

/* One cell's matrix [A B; C D], and the scratch memory that goes with it. */
#pragma once
#include "internal.h"

typedef struct {
  const hdg_space *space;
  const hdg_operator *op;
  int32_t *stage_of; /* [cell component]: its stage, or num_stages */
  int32_t *cursor;   /* [table]: its first item that is not behind the current cell */

  int cell, n, t;       /* numbers of cell and trace unknowns */
  const int32_t *modes; /* [component], at the cell's degree */
  int32_t *first;       /* [component]: its first row in A, or its first unknown on a mortar */
  int without_traces;   /* whether C and D are left out */
  ptrdiff_t ld;
  double *a, *b, *c, *d; /* all with row length ld */
  int32_t *stages;       /* 1 + the number of stages in the factors; 0 before factoring */
  int32_t *dense;        /* [stage]: whether its block is more than a small matrix times I */
  int32_t *pivots;

  double *matrix;                       /* room for factors that are not kept */
  double *weighted;                     /* [point][mode] */
  double *mass, *left, *right, *both;   /* a mortar's M, E M, M E^T and E M E^T */
  double *x, *schur;                    /* A^-1 B and D - C A^-1 B */
  double *row_scale, *column_scale;     /* [cell unknown] */
  double *cell_in, *cell_out;           /* [cell unknown] */
  double *trace_in, *trace_out, *sizes; /* [trace unknown] */
  void *memory[2];
} local;

static void local_destroy(local *l) {
  free(l->memory[0]);
  free(l->memory[1]);
}

static int local_create(local *l, const hdg_space *space, const hdg_operator *op) {
  int n = 0, t = 0;
  ptrdiff_t weighted = 0;
  for (int cell = 0; cell < space->num_cells; cell++) {
    n = MAX(n, cell_size(space, cell));
    t = MAX(t, trace_size(space, cell));
  }
  for (int k = 0; k < op->num_tables; k++) {
    const hdg_points *points = op->tables[k].points;
    for (int i = 0; i < points->count; i++) {
      const hdg_rule *rule = points->rules[points->orders[i]];
      weighted = MAX(weighted, rule->num_points * padded(rule->num_modes));
    }
  }
  *l = (local){.space = space, .op = op};
  const ptrdiff_t modes = padded(space->max_cell_modes), mortar = padded(space->max_mortar_modes);
  const struct {
    double **array;
    ptrdiff_t size;
  } parts[] = {
      {&l->matrix, factor_size(space, n, t)},
      {&l->weighted, weighted},
      {&l->mass, mortar * mortar},
      {&l->left, modes * mortar},
      {&l->right, modes * mortar},
      {&l->both, modes * modes},
      {&l->x, n * padded(MAX(n, t))},
      {&l->schur, t * padded(t)},
      {&l->row_scale, n},
      {&l->column_scale, n},
      {&l->cell_in, n},
      {&l->cell_out, n},
      {&l->trace_in, t},
      {&l->trace_out, t},
      {&l->sizes, t},
  };
  const size_t count = sizeof parts / sizeof *parts;
  size_t total = 8;
  for (size_t k = 0; k < count; k++) total += (size_t)padded(parts[k].size);
  double *reals = l->memory[0] = aligned_alloc(64, total * sizeof(double));
  int32_t *integers = l->memory[1] =
      calloc((size_t)(2 * space->num_components + op->num_tables), sizeof(int32_t));
  if (!reals || !integers) {
    local_destroy(l);
    return HDG_NO_MEMORY;
  }
  for (size_t k = 0; k < count; reals += padded(parts[k++].size)) *parts[k].array = reals;
  l->first = integers;
  l->stage_of = integers + space->num_components;
  l->cursor = integers + 2 * space->num_components;
  for (int k = 0, stage = 0; k < space->num_cell_components; k++) {
    while (stage < op->num_stages && k >= op->stage_start[stage + 1]) stage++;
    l->stage_of[op->sequence[k]] = stage;
  }
  return HDG_OK;
}

/* Turn to a cell. Its factors lie in the store if that has a place for them. */
static void local_select(local *l, int cell, const hdg_sweep *sweep) {
  const hdg_space *space = l->space;
  const hdg_operator *op = l->op;
  l->cell = cell;
  l->n = cell_size(space, cell);
  l->t = trace_size(space, cell);
  l->modes = space->modes + space->cell_degree[cell] * space->num_components;
  for (int k = 0, row = 0; k < space->num_cell_components; row += l->modes[op->sequence[k++]])
    l->first[op->sequence[k]] = row;
  const int kept = sweep->action != HDG_RESIDUAL && op->store && op->store_offset[cell] >= 0;
  l->without_traces = !kept && sweep->action == HDG_RECOVER && !sweep->transposed;
  l->ld = padded(l->n) + padded(l->t);
  l->a = kept ? op->store + op->store_offset[cell] : l->matrix;
  l->b = l->a + padded(l->n);
  l->c = l->a + l->n * l->ld;
  l->d = l->c + padded(l->n);
  l->stages = (int32_t *)(l->c + l->t * l->ld);
  l->dense = l->stages + 1;
  l->pivots = l->dense + space->num_components + 1;
  if (!kept) *l->stages = 0;
}

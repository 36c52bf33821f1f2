/* The interface of the C kernels. Python reads this file too, so it holds declarations only.
 *
 * The kernels know no equation. Cells and mortars carry orthonormal hierarchical bases, and a form
 * arrives as terms that multiply columns of a table of point values. A "side" is one cell's view of
 * one mortar. Derivative 0 is the value, and derivative 1 + k is along reference direction k.
 * Matrices are row-major. */
#pragma once
#include <stdint.h>

enum { HDG_OK, HDG_NO_MEMORY, HDG_SINGULAR, HDG_BAD_RULE };
enum { HDG_PORTABLE, HDG_AVX2, HDG_AVX512 };

/* A quadrature rule on the reference cell or the reference mortar. */
typedef struct {
  int32_t num_points, num_modes;
  const double *points; /* [point][direction] */
  const double *weights;
  const double *basis; /* [derivative][point][mode] */
} hdg_rule;

/* Quadrature points on a list of cells or sides, in increasing order. */
typedef struct {
  int32_t on_sides, count;
  const int32_t *items;
  const int32_t *orders; /* item i uses rules[orders[i]] */
  const int64_t *start;  /* and owns the points start[i] .. start[i + 1] */
  const hdg_rule *const *rules;
} hdg_points;

/* scale * column * (derivative of a test component) * (derivative of a trial component) */
typedef struct {
  int32_t test, test_derivative, trial, trial_derivative, column;
  double scale;
} hdg_term;

/* One integral. The columns include the measure, but not the quadrature weight. */
typedef struct {
  const hdg_points *points;
  int32_t num_terms, num_columns;
  const hdg_term *terms;
  const double *values; /* [point][column] */
} hdg_table;

/* The discrete space. Cell components come before trace components. A vector holds the
 * [component][mode] coefficients of every cell, then those of every mortar. */
typedef struct {
  int32_t dim, num_cells, num_cell_components, num_components;
  const int32_t *cell_degree, *mortar_degree;
  const int32_t *side_start, *side_cell, *side_mortar, *side_embedding;
  const int64_t *cell_offset, *mortar_offset;
  const int32_t *modes;        /* [degree][component] */
  const int32_t *cell_modes;   /* [degree]: modes on a cell that cover every component */
  const int32_t *mortar_modes; /* [degree]: the same on a mortar */
  int32_t max_cell_modes, max_mortar_modes;
  const double *const *products; /* [a][b] -> [i][j]: the integral of D^a phi_i D^b phi_j */
  const double *const *traces;   /* [embedding] -> [a][i][j]: D^a phi_i = sum_j (.) psi_j */
  const double *const *lifts;    /* [embedding] -> [a][j][i]: its transpose */
} hdg_space;

/* The bilinear form, and the order in which to eliminate the cell components. Stage s holds the
 * components order[stage_start[s] .. stage_start[s + 1]]. Stages couple only through the
 * components that follow the last stage. */
typedef struct {
  int32_t num_tables, num_stages;
  const hdg_table *tables;
  const int32_t *order, *stage_start;
  double smallest_pivot;       /* a cell block with a smaller scaled pivot is singular */
  double *store;               /* room to keep factors in, zero at first; or NULL */
  const int64_t *store_offset; /* [cell]; negative if the cell's factors are not kept */
} hdg_operator;

/* Compressed rows of the owned part of the trace matrix, split as PETSc splits them: part 0 has
 * the owned columns, counted from first_row, and part 1 has all others. */
typedef struct {
  int64_t first_row, num_rows;
  int64_t *row_start[2];
  int64_t *columns[2]; /* of each mortar's first row only */
  int64_t *column_start[2];
  double *values[2];
} hdg_matrix;

enum { HDG_REDUCE, HDG_RECOVER, HDG_RESIDUAL };

/* One sweep over the cells. With the local matrix [A B; C D], or its transpose:
 *   HDG_REDUCE    out.mortars -= D state.mortars + C A^-1 (load.cells - B state.mortars)
 *   HDG_RECOVER   out.cells = A^-1 (load.cells - B state.mortars)
 *   HDG_RESIDUAL  out -= [A B; C D] state
 * If `matrix` is set, HDG_REDUCE also adds the Schur complements D - C A^-1 B to it. */
typedef struct {
  int32_t action, transposed;
  const double *load, *state;
  double *out;
  const hdg_matrix *matrix;
  int32_t num_owned_mortars;
  const int64_t *side_column, *side_size; /* the global unknowns of each side's mortar */
  const uint8_t *fixed;                   /* [mortar unknown]: set by a Dirichlet condition */
  double *strips;                         /* out: the rows of mortars that other ranks own */
  const int64_t *strip_offset;            /* [mortar - num_owned_mortars] */
  double *magnitude;                      /* out: [mortar unknown] += the largest entry of its row */
  double asymmetry;                       /* out: the largest relative one of a Schur complement */
  int32_t failed_cell;                    /* out */
} hdg_sweep;

/* Cell maps as polynomials: x = sum_j coefficients[cell][j] * prod_k (2 X_k - 1)^exponents[j][k].
 * The constant and the linear monomials come first. */
typedef struct {
  int32_t dim, num_monomials;
  const int32_t *exponents;
  const double *coefficients;
  const uint8_t *affine;
  const int32_t *side_cell, *side_embedding;
  const double *embeddings; /* [embedding]: origin, dim - 1 tangents, scaled outward normal */
} hdg_geometry;

/* Geometry at points, each as [component][point]. NULL entries are skipped. */
typedef struct {
  double *reference, *x, *measure, *determinant, *inverse, *normal;
} hdg_mapped;

/* Use the widest instruction set that the processor has, up to `widest`. Returns the choice. */
int hdg_select_instructions(int widest);

int hdg_run_sweep(const hdg_space *space, const hdg_operator *op, hdg_sweep *sweep);

/* sizes[cell] = the doubles that it takes to keep the cell's factors */
void hdg_store_sizes(const hdg_space *space, int64_t *sizes);

/* out += the linear form whose terms the table holds */
int hdg_integrate(const hdg_space *space, const hdg_table *table, double *out);

/* out[point] = one derivative of one component of `vector` */
int hdg_evaluate(const hdg_space *space, const hdg_points *points, int component, int derivative,
                 const double *vector, double *out);

void hdg_map(const hdg_geometry *geometry, const hdg_points *points, const hdg_mapped *out);

/* The rows of mortar m are row_offset[m] .. row_offset[m + 1]. They couple to the column blocks of
 * the elements[m][0 .. 2] (-1 for none), where element e has the blocks start[e] .. start[e + 1].
 * Fills row_start and column_start, and also `columns` if that is set. */
void hdg_pattern(const hdg_matrix *matrix, int32_t num_mortars, const int64_t *row_offset,
                 const int32_t *elements, const int64_t *start, const int64_t *column,
                 const int64_t *size);

/* Write the column of every entry of one part, as integers of `width` bytes. */
void hdg_expand_columns(const hdg_matrix *matrix, int part, int32_t num_mortars,
                        const int64_t *row_offset, int width, void *out);

/* Add `count` dense strips that follow one another. Strip i holds the rows of mortars[i] and the
 * column blocks start[i] .. start[i + 1]. */
void hdg_add_strips(const hdg_matrix *matrix, int32_t count, const int32_t *mortars,
                    const int64_t *row_offset, const int64_t *start, const int64_t *column,
                    const int64_t *size, const double *strips);

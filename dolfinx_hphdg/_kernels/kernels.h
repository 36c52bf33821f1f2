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

/* The global unknowns of one mortar. */
typedef struct {
  int32_t column, size;
} hdg_block;

/* The owned rows of the trace matrix. Mortar m has the rows row_offset[m] .. row_offset[m + 1],
 * counted from first_row. They couple to blocks[block_start[m] .. block_start[m + 1]], which are
 * sorted, and their values follow value_start[m] column by column. */
typedef struct {
  int32_t first_row, num_rows, num_mortars;
  const int64_t *row_offset;
  int64_t *block_start, *value_start;
  hdg_block *blocks;
  double *values;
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
  const hdg_block *side_blocks;           /* [side]: the unknowns of its mortar */
  const uint8_t *fixed;                   /* [mortar unknown]: set by a Dirichlet condition */
  double *strips;                         /* out: the rows of mortars that other ranks own */
  const int64_t *strip_offset;            /* [mortar - matrix->num_mortars] */
  double *magnitude;                      /* out: [mortar unknown] += the largest entry of its row */
  double *side_stiffness;                 /* out: [side] = that of its first row */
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

/* Fill block_start, value_start and blocks. Mortar m couples to the blocks of the elements
 * elements[m][0] and elements[m][1] (-1 for none); element e has start[e] .. start[e + 1]. */
void hdg_pattern(const hdg_matrix *matrix, const int32_t *elements, const int64_t *start,
                 const hdg_block *blocks);

/* Add `count` dense strips that follow one another. Strip i holds the rows of mortars[i] and the
 * columns of blocks[start[i] .. start[i + 1]]. */
void hdg_add_strips(const hdg_matrix *matrix, int32_t count, const int32_t *mortars,
                    const int64_t *start, const hdg_block *blocks, const double *strips);

void hdg_add_diagonal(const hdg_matrix *matrix, const double *diagonal);

/* Compressed rows of the owned columns, counted from first_row, or else of the others. Only the
 * first `modes` of each of a mortar's equal `components` are kept. Without `columns`, this only
 * fills `lengths`. */
void hdg_export(const hdg_matrix *matrix, int owned, int components, int modes, int32_t *lengths,
                int32_t *columns, double *values);

/* The values of the transpose, in the owned columns. */
void hdg_transpose(const hdg_matrix *matrix, double *values);

/* An order of the mortars that follows the flow, as far as the matrix shows one. */
int hdg_downwind_order(const hdg_matrix *matrix, int32_t *order);

typedef struct {
  const hdg_matrix *matrix;
  int32_t max_rows;     /* of one mortar */
  const int32_t *order; /* in which to relax the mortars, or NULL for their own */
  double *inverses;     /* of the diagonal blocks */
  const int64_t *inverse_offset;
} hdg_relaxation;

enum { HDG_MULTIPLY, HDG_INVERT_DIAGONAL, HDG_FORWARD_FROM_ZERO, HDG_FORWARD, HDG_BACKWARD };

/* With the owned columns A: x = A b; or fill `inverses`; or a Gauss-Seidel sweep on A x = b. */
int hdg_relax(const hdg_relaxation *relaxation, int action, const double *b, double *x);

/* first[i] = the first position at which keys[i] occurs */
int hdg_first_equal(int32_t count, const uint64_t *keys, int32_t *first);

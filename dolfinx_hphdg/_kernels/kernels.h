/* The interface of the C kernels. Python reads this file too, so it holds declarations only.
 *
 * The kernels know no equation: a form arrives as terms that multiply columns of a table of point
 * values. A "mortar" is the overlap of two facets, and a "side" is one cell's view of one mortar.
 * Cells and mortars carry orthonormal hierarchical bases, phi and psi. Derivative 0 is the value,
 * and derivative 1 + k is along reference direction k. Shapes are given as [first][second], and the
 * last index runs fastest. An int result is one of the statuses below, unless noted otherwise. */
#pragma once
#include <stdint.h>

enum { HDG_OK, HDG_NO_MEMORY, HDG_SINGULAR, HDG_BAD_RULE };
enum { HDG_PORTABLE, HDG_AVX2, HDG_AVX512 };

/* A quadrature rule on the reference cell or the reference mortar. */
typedef struct {
  int32_t num_points;
  int32_t num_modes;     /* the number of modes in `basis` */
  const double *points;  /* [point][direction] */
  const double *weights; /* [point] */
  const double *basis;   /* [derivative][point][mode]; derivative 0 only, unless a term has more */
  /* A box's rule is a product, and can have these tables of one axis. Otherwise `pairs` is NULL. */
  int32_t points_along, modes_along;
  const double *pairs;   /* [a][b][point][i][j]: w D^a phi_i D^b phi_j, for a and b of 0 or 1 */
  const int32_t *places; /* [mode]: its indices along the axes, as digits to base modes_along^2 */
} hdg_rule;

/* Quadrature points on a list of cells or sides. */
typedef struct {
  int32_t on_sides;             /* whether the items are sides rather than cells */
  int32_t count;                /* the number of items */
  const int32_t *items;         /* [item]: its cell or side, never decreasing */
  const int32_t *orders;        /* [item]: the index of its rule */
  const int64_t *start;         /* [item + 1]: its first point */
  const hdg_rule *const *rules; /* [order]; NULL if no item has it */
  const double *coordinates;    /* [point][direction], for hdg_map to use instead; or NULL */
} hdg_points;

/* scale * column * (derivative of a test component) * (derivative of a trial component) */
typedef struct {
  int32_t test, test_derivative;
  int32_t trial, trial_derivative; /* unused in a linear form */
  int32_t column;                  /* the column of the table's values */
  double scale;
} hdg_term;

/* One integral: its terms, and the values of their coefficients at its points. */
typedef struct {
  const hdg_points *points;
  int32_t num_terms, num_columns;
  int32_t num_staged_terms; /* if stages fold: how many terms, the first, have a staged factor */
  const hdg_term *terms; /* [term] */
  const double *values;  /* [point][column], with the measure but without the quadrature weight */
} hdg_table;

/* The discrete space. Cell components come before trace components. A "vector" holds the
 * [component][mode] coefficients of every cell, then those of every mortar. */
typedef struct {
  int32_t dim, num_cells, num_cell_components, num_components;
  int32_t num_symmetries;        /* a mortar's; so many consecutive embeddings share a place */
  const int32_t *cell_degree;    /* [cell] */
  const int32_t *mortar_degree;  /* [mortar] */
  const int32_t *side_start;     /* [cell + 1]: its first side */
  const int32_t *side_cell;      /* [side] */
  const int32_t *side_mortar;    /* [side] */
  const int32_t *side_embedding; /* [side]: where and how the mortar lies in the reference cell */
  const int64_t *cell_offset;    /* [cell + 1]: its first entry in a vector */
  const int64_t *mortar_offset;  /* [mortar + 1]: its first entry in a vector */
  const int32_t *modes;          /* [degree][component]: the number of modes */
  const int32_t *cell_modes;     /* [degree]: modes on a cell that cover every component */
  const int32_t *mortar_modes;   /* [degree]: modes on a mortar that cover every component */
  int32_t max_cell_modes;        /* the length of i, and of j in `products` */
  int32_t max_mortar_modes;      /* the length of j in `traces` and `lifts` */
  const double *const *products; /* [a][b] -> [i][j]: the integral of D^a phi_i D^b phi_j */
  const double *const *traces;   /* [embedding] -> [a][i][j]: D^a phi_i = sum_j (.) psi_j */
  const double *const *lifts;    /* [embedding] -> [a][j][i]: its transpose */
} hdg_space;

/* A cache of products of reference matrices. One serves all sweeps over one type of cell. */
typedef struct {
  int64_t capacity, used, count;
  double *room;   /* [capacity], which must hold the square of a cell's modes, padded */
  int64_t *slots; /* [2^15][key, place in `room`], zero at first */
} hdg_memo;

/* The bilinear form, and how to eliminate the cell components. A "stage" is a group of "staged"
 * components, such as sigma, that is eliminated first. Stages couple only through the components
 * that follow the last one. To "fold" them is to eliminate them without forming their rows. */
typedef struct {
  int32_t num_tables, num_stages;
  int32_t can_fold;            /* whether the stages couple as fold.h needs */
  int32_t equal_degrees;       /* whether all components have the same degree, as lanes.h needs */
  int32_t symmetric;           /* whether the terms make a folded matrix symmetric */
  hdg_memo *memo;
  const hdg_table *tables;     /* [table] */
  const int32_t *sequence;     /* [cell component]: the components as they are eliminated */
  const int32_t *stage_start;  /* [stage + 1]: its first entry in `sequence` */
  double smallest_pivot;       /* a cell block with a smaller scaled pivot is singular */
  int32_t is_applied;          /* whether `store` keeps the matrices for HDG_RESIDUAL instead */
  double *store;               /* room to keep factors in, zero at first; or NULL */
  const int64_t *store_offset; /* [cell]: its place in `store`, or negative if it has none */
} hdg_operator;

/* The global unknowns of one mortar. */
typedef struct {
  int32_t column; /* the number of the first */
  int32_t size;   /* their number */
} hdg_block;

/* The owned rows of the trace matrix. */
typedef struct {
  int32_t first_row;         /* the global number of the first owned row */
  int32_t num_rows;          /* on this rank */
  int32_t num_mortars;       /* on this rank */
  int32_t is_lower;          /* whether it is symmetric, and omits the owned blocks above the diagonal */
  const int64_t *row_offset; /* [mortar + 1]: its first row, counted from first_row */
  int64_t *block_start;      /* [mortar + 1]: its first block */
  int64_t *value_start;      /* [mortar + 1]: its first value */
  hdg_block *blocks;         /* [block]: the mortars that each one couples to, sorted by column */
  double *values;            /* for each mortar, [column of its blocks][its row] */
} hdg_matrix;

/* The linear maps from some cell components' right-hand side and a cell's traces to the condensed
 * residual, and to those components. The components are not folded, and have the same degree. */
typedef struct {
  int32_t first, count;             /* the components */
  const int64_t *condensing_offset; /* [cell]: its place in `condensing` */
  const int64_t *recovering_offset; /* [cell]: its place in `recovering` */
  double *condensing;               /* for each cell, [rhs, then traces][trace] */
  double *recovering;               /* for each cell, [rhs, then traces][unknown] */
  double *scratch;                  /* room for any cell's unknowns, and twice its traces */
} hdg_responses;

/* Takes the stiff resistance to a change of volume out of the Schur complement S of each nearly
 * incompressible cell. With the cell's dilation e and s = S e, S loses (1 - kept / E) s s^T / E,
 * where E = e . s and kept is `kept_ratio` times the energy of a shear of the same size. */
typedef struct {
  double least_ratio, kept_ratio; /* of E to the shear's energy: from which on, and what stays */
  const double *coordinates;      /* a vector whose trace component k is x_k */
  const int64_t *offset;          /* [cell]: its place in `forces` */
  double *forces;                 /* out: for each cell, s */
  double *energies;               /* out: [cell][E, or 0 if S is left alone; the shear's; max |e|] */
} hdg_dilation;

enum { HDG_CONDENSE, HDG_RECOVER, HDG_RESIDUAL, HDG_RESPOND };

/* One sweep over the cells. With the local matrix [A B; C D], or its transpose:
 *   HDG_CONDENSE  out.mortars -= D vector.mortars + C A^-1 (rhs.cells - B vector.mortars)
 *   HDG_RECOVER   out.cells = A^-1 (rhs.cells - B vector.mortars)
 *   HDG_RESIDUAL  out -= [A B; C D] vector, never transposed
 *   HDG_RESPOND   fills `responses`, never transposed
 * If `matrix` is set, HDG_CONDENSE also adds the Schur complements D - C A^-1 B to it, and uses the
 * members that follow it. */
typedef struct {
  int32_t action, transposed;
  const double *rhs, *vector;   /* vectors */
  double *out;                  /* a vector; for HDG_RECOVER it may be `vector` */
  const hdg_responses *responses;
  const hdg_matrix *matrix;     /* or NULL */
  const hdg_block *side_blocks; /* [side]: the unknowns of its mortar */
  const uint8_t *fixed;         /* [trace unknown]: whether a Dirichlet condition sets it */
  double *remote_rows;          /* out: for each mortar of another rank, [its row][cell's trace] */
  const int64_t *remote_offset; /* [mortar - matrix->num_mortars]: its place in `remote_rows` */
  double *magnitude;            /* out: [trace unknown] += the largest entry of its row */
  double *side_stiffness;       /* out: [side][trace component] = the size of its first row */
  const hdg_dilation *dilation; /* or NULL */
  double asymmetry;             /* out: the largest relative asymmetry of a Schur complement */
  int32_t failed_cell;          /* out: the cell that a status is about */
} hdg_sweep;

/* Cell maps as polynomials: x = sum_j coefficients[cell][j] * prod_k (2 X_k - 1)^exponents[j][k].
 * The constant and the linear monomials come first. */
typedef struct {
  int32_t dim, num_monomials;
  const int32_t *exponents;      /* [monomial][direction] */
  const double *coefficients;    /* [cell][monomial][coordinate] */
  const uint8_t *affine;         /* [cell]: whether only the first 1 + dim monomials count */
  const int32_t *side_cell;      /* [side] */
  const int32_t *side_embedding; /* [side] */
  const double *embeddings;      /* [embedding][origin, dim - 1 tangents, scaled normal][dim] */
  const uint8_t *on_boundary;    /* [side] */
  double inset;                  /* how far a point on a side is moved into its cell, at most */
} hdg_geometry;

/* Geometry at points. NULL members are skipped. */
typedef struct {
  double *reference;   /* [direction][point]: X, in the reference cell */
  double *x;           /* [coordinate][point], with the inset unless it is on the boundary */
  double *inside;      /* [coordinate][point], with the inset on every side */
  double *measure;     /* [point]: of the cell or mortar, over that of its reference cell */
  double *determinant; /* [point]: of the cell's Jacobian */
  double *inverse;     /* [direction k][coordinate i][point]: dX_k / dx_i */
  double *normal;      /* [coordinate][point]: outward and of length 1, on sides */
  double *tangents;    /* [direction a][coordinate][point]: dx / d xi_a of a side's mortar */
  double *cotangents;  /* the same for their dual basis in the tangent plane */
} hdg_mapped;

/* Use the widest instruction set that the processor has, up to `widest`. Returns the choice. */
int hdg_select_instructions(int widest);

int hdg_run_sweep(const hdg_space *space, const hdg_operator *op, hdg_sweep *sweep);

/* Condense or recover (`action`) with `responses`, for a right-hand side that is zero in the other
 * cell components. Those are not recovered. */
int hdg_respond(const hdg_space *space, const hdg_responses *responses, int action,
                const double *rhs, const double *vector, double *out);

/* sizes: out, [cell]: the doubles that it takes to keep the cell's factors */
int hdg_store_sizes(const hdg_space *space, const hdg_operator *op, int64_t *sizes);

/* out: a vector, += the linear form whose terms the table holds */
int hdg_integrate(const hdg_space *space, const hdg_table *table, double *out);

/* out: [point] = one derivative of one component of a vector */
int hdg_evaluate(const hdg_space *space, const hdg_points *points, int component, int derivative,
                 const double *vector, double *out);

void hdg_map(const hdg_geometry *geometry, const hdg_points *points, const hdg_mapped *out);

/* Fill the matrix's block_start, value_start and blocks. An element is a cell of any rank.
 * elements: [owned mortar][2]: those that it couples to, or -1
 * start:    [element + 1]: its first block
 * blocks:   [block]: the mortars of each element */
void hdg_pattern(const hdg_matrix *matrix, const int32_t *elements, const int64_t *start,
                 const hdg_block *blocks);

/* Add what `count` cells of other ranks give to the rows of owned mortars.
 * mortars: [cell]: the one that it gives to
 * start:   [cell + 1]: its first block
 * blocks:  [block]: the mortars of each cell
 * rows:    for one cell after another, [row of the mortar][column of the blocks] */
void hdg_add_remote_rows(const hdg_matrix *matrix, int32_t count, const int32_t *mortars,
                         const int64_t *start, const hdg_block *blocks, const double *rows);

/* diagonal: [row] */
void hdg_add_diagonal(const hdg_matrix *matrix, const double *diagonal);

/* Export the matrix as compressed sparse rows.
 * owned:           whether to take the owned columns, counted from first_row, or the others
 * lengths:         out, [row]: its number of entries
 * columns, values: out, [entry]; if NULL, only `lengths` is filled
 * Of a matrix that `is_lower` it halves the diagonal blocks, so that the whole is X + X^T. */
void hdg_export(const hdg_matrix *matrix, int owned, int32_t *lengths, int32_t *columns, double *values);

/* Transpose the owned columns. values: out, shaped like the matrix's */
void hdg_transpose(const hdg_matrix *matrix, double *values);

/* sequence: out, [owned mortar]: the mortars along the flow, as far as the matrix shows one */
int hdg_downwind_sequence(const hdg_matrix *matrix, int32_t *sequence);

/* The data for block Gauss-Seidel sweeps, with one block for each mortar. */
typedef struct {
  const hdg_matrix *matrix;
  int32_t max_rows;              /* the most rows of one mortar */
  const int32_t *sequence;       /* [owned mortar]: the order of a sweep; NULL for 0, 1, ... */
  double *inverses;              /* for each mortar, its diagonal block's, as [column][row] */
  const int64_t *inverse_offset; /* [owned mortar + 1]: its place in `inverses` */
} hdg_relaxation;

enum { HDG_MULTIPLY, HDG_INVERT_DIAGONAL, HDG_FORWARD, HDG_BACKWARD };

/* With the owned columns A: x = A b; or fill `inverses`; or a Gauss-Seidel sweep on A x = b.
 * A matrix that `is_lower` can only multiply.
 * b, x: [row] */
int hdg_relax(const hdg_relaxation *relaxation, int action, const double *b, double *x);

/* The data for the sweeps of a multigrid cycle on large blocks. */
typedef struct {
  const hdg_matrix *matrix;
  int32_t max_rows;              /* the most rows of one mortar */
  const int32_t *sequence;       /* as in hdg_relaxation; NULL if the matrix `is_lower` */
  const double *damping;         /* [owned mortar]: the fraction of its update that it takes */
  uint8_t *places;               /* [block]: scratch that lasts */
  float *singles;                /* NULL, or room for the matrix's values and 8 more, zero at first */
  double scale;                  /* `singles` are for this multiple of the matrix */
  double *inverses;              /* without `singles`, as in hdg_relaxation */
  const int64_t *inverse_offset;
} hdg_smoother;

/* With the owned columns A: HDG_INVERT_DIAGONAL prepares the smoother. HDG_FORWARD sweeps on
 * A x = b from x = 0, and gives the residual. HDG_BACKWARD sweeps from x, and uses it as scratch.
 * b, x, residual: [row] */
int hdg_smooth(const hdg_smoother *smoother, int action, const double *b, double *x, double *residual);

/* Q^T A Q for the owned columns A, where Q has one dense block for each mortar. Of a matrix that
 * `is_lower` it gives the X for which the whole is X + X^T, in the pattern of the whole. */
typedef struct {
  const hdg_matrix *matrix;
  int32_t size;               /* the number of Q's columns */
  const int64_t *start;       /* [owned mortar + 1]: its first function, a column of its block */
  const int32_t *columns;     /* [function]: its column of Q, or -1 to leave it out */
  const int64_t *value_start; /* [owned mortar]: its place in `values` */
  const double *values;       /* for each mortar, [row][function] */
  const int32_t *mortars;     /* [function] */
  const int64_t *neighbour_start; /* [owned mortar + 1]: its first neighbour */
  const int32_t *neighbours;      /* the owned mortars that each is coupled to, stored or not */
  const int32_t *by_column;   /* the functions that are not left out, sorted by their columns */
  const int64_t *first;       /* [column + 1]: its first entry of `by_column` */
} hdg_projection;

/* The product as compressed sparse rows with sorted columns.
 * starts:          [column + 1]: out if `columns` is NULL, and else in
 * columns, values: out, [entry]; the values are zero at first */
int hdg_project(const hdg_projection *projection, int64_t *starts, int32_t *columns, double *values);

/* Give the first rows of one matrix the values of another, which may have more blocks.
 * columns: [column of `to`]: its number in `from` */
void hdg_copy_rows(const hdg_matrix *from, const hdg_matrix *to, const int32_t *columns);

/* A direct solver for the matrix of one rank's cells. It eliminates all mortars but those of the
 * "interface", which other ranks have too. */
typedef struct hdg_fronts hdg_fronts;

typedef struct {
  double flops;
  int64_t factors, work; /* the doubles that are kept, and those needed while factoring */
  int64_t interface;     /* the place among the factors of the interface's matrix; see below */
} hdg_cost;

/* Returns the plan, or NULL without memory.
 * cells:     [mortar][2]: those on its sides; -1 for the boundary, and -2 for another rank; both -1
 *            to leave it out. It is overwritten.
 * interface: [count]: the mortars with a -2, in the sequence that their matrix is to have. That
 *            is dense, its rows are padded to multiples of 8, and if it is symmetric only its upper
 *            triangle is filled.
 * cost:      out, zero at first */
hdg_fronts *hdg_plan_fronts(const hdg_matrix *matrix, int symmetric, int32_t num_cells,
                            int32_t *cells, int32_t count, const int32_t *interface, hdg_cost *cost);
void hdg_free_fronts(hdg_fronts *plan);

typedef struct {
  const hdg_matrix *matrix;
  const hdg_fronts *plan;
  const double *magnitude; /* [row]: about its largest entry */
  double *factors;         /* [cost.factors] */
  int32_t is_inverted;     /* whether hdg_invert_fronts has been called */
} hdg_frontal;

/* work:     [cost.work]
 * smallest: out: the least pivot over its row's magnitude; 0 if the factors are unusable */
int hdg_factor_fronts(const hdg_frontal *frontal, double *work, double *smallest);

/* Put inverses in place of the triangular factors, which makes later solves faster. */
int hdg_invert_fronts(hdg_frontal *frontal);

/* x: [row]. Going up, a right-hand side is condensed to the interface. Going down, the interface's
 * solution gives the rest. Mortars that were left out stay. */
int hdg_solve_fronts(const hdg_frontal *frontal, int transposed, int up, double *x);

/* One dense matrix, which its factors overwrite. If it is symmetric, its upper triangle counts. */
typedef struct {
  int32_t size, symmetric;
  int64_t ld;
  double *a;       /* [size][ld] */
  int32_t *pivots; /* [size] */
} hdg_dense;

/* scales:   [3][size]: the rows' magnitudes, and then scratch
 * smallest: as for hdg_factor_fronts */
void hdg_factor_dense(const hdg_dense *dense, double *scales, double *smallest);

/* x: [size][columns]: right-hand sides, and then solutions. The transpose takes only one. */
void hdg_solve_dense(const hdg_dense *dense, int transposed, int32_t columns, double *x);

/* keys:  [count]
 * first: out, [count]: the first position at which each key occurs */
int hdg_first_equal(int32_t count, const uint64_t *keys, int32_t *first);

/* pairs: [num_pairs][2]: items below `count`
 * first: out, [count]: the first item that each is joined to by a chain of pairs */
void hdg_join(int32_t count, int32_t num_pairs, const int32_t *pairs, int32_t *first);

/* Interpolate names modulo 2^61 - 1, linearly in a simplex and multilinearly in a box.
 * vertex_names: [cell][vertex]
 * points:       [cell][point][direction], multiples of 2^-60 in the reference cell
 * names:        out, [cell][point] */
void hdg_name_points(int dim, int is_simplex, int64_t num_cells, int num_points,
                     const uint64_t *vertex_names, const double *points, uint64_t *names);

/* Maps quadrature points to physical cells and mortars. */
#include "internal.h"

enum { MAX_GEOMETRY_DEGREE = 8 };
/* The largest inset of a side's point, over its cell's width; several ulps in the thinnest cell */
static const double DEEPEST_INSET = 1e-3;

/* x and jacobian[i][k] = dx_i / dX_k at X */
INLINE void map_point(const int dim, const hdg_geometry *g, const double *coefficients,
                      const double *X, double *x, double jacobian[3][3]) {
  double powers[3][MAX_GEOMETRY_DEGREE + 1];
  for (int k = 0; k < dim; k++) {
    powers[k][0] = 1;
    for (int e = 1; e <= MAX_GEOMETRY_DEGREE; e++)
      powers[k][e] = powers[k][e - 1] * (2 * X[k] - 1);
    x[k] = 0;
    for (int i = 0; i < dim; i++) jacobian[i][k] = 0;
  }
  for (int j = g->num_monomials - 1; j >= 0; j--) {
    const int32_t *e = g->exponents + j * dim;
    double value = 1;
    for (int k = 0; k < dim; k++) {
      double slope = e[k] ? 2 * e[k] * powers[k][e[k] - 1] : 0;
      for (int other = 0; other < dim; other++) slope *= other == k ? 1 : powers[other][e[other]];
      for (int i = 0; i < dim; i++) jacobian[i][k] += slope * coefficients[j * dim + i];
      value *= powers[k][e[k]];
    }
    for (int i = 0; i < dim; i++) x[i] += value * coefficients[j * dim + i];
  }
}

/* x and the Jacobian of a multilinear map. With (r, s, t) = 2 X - 1, its monomials are
 * 1, r, s, rs in 2D, and 1, r, s, t, rs, rt, st, rst in 3D. */
INLINE void map_multilinear(const int dim, const double *c, const double *X, double *x,
                            double jacobian[3][3]) {
  const double r = 2 * X[0] - 1, s = 2 * X[1] - 1, t = dim == 3 ? 2 * X[2] - 1 : 0;
  for (int i = 0; i < dim; i++, c++) {
    const double twist = dim == 3 ? c[12] + t * c[21] : c[6];
    const double along_r = c[dim] + (dim == 3 ? t * c[15] : 0) + s * twist;
    const double along_s = c[2 * dim] + (dim == 3 ? t * c[18] : 0);
    x[i] = c[0] + (r * along_r + s * along_s + (dim == 3 ? t * c[9] : 0));
    jacobian[i][0] = 2 * along_r, jacobian[i][1] = 2 * (along_s + r * twist);
    if (dim == 3) jacobian[i][2] = 2 * (c[9] + r * c[15] + s * (c[18] + r * c[21]));
  }
}

/* inverse[k][i] = dX_k / dx_i; returns the determinant */
INLINE double invert(const int dim, double j[3][3], double inverse[3][3]) {
  if (dim == 1) {
    inverse[0][0] = 1;
  } else if (dim == 2) {
    inverse[0][0] = j[1][1], inverse[0][1] = -j[0][1];
    inverse[1][0] = -j[1][0], inverse[1][1] = j[0][0];
  } else {
    for (int k = 0; k < 3; k++)
      for (int i = 0; i < 3; i++)
        inverse[k][i] = j[(i + 1) % 3][(k + 1) % 3] * j[(i + 2) % 3][(k + 2) % 3] -
                        j[(i + 1) % 3][(k + 2) % 3] * j[(i + 2) % 3][(k + 1) % 3];
  }
  double determinant = 0;
  for (int i = 0; i < dim; i++) determinant += inverse[0][i] * j[i][0];
  const double scale = 1 / determinant;
  for (int k = 0; k < dim; k++)
    for (int i = 0; i < dim; i++) inverse[k][i] *= scale;
  return determinant;
}

/* Nanson's formula: n ds = |det J| J^-T N dS. Returns |J^-T N|. */
INLINE double unit_normal(const int dim, double inverse[3][3], const double *reference,
                          double *normal) {
  double length = 0;
  for (int i = 0; i < dim; i++) {
    normal[i] = 0;
    for (int k = 0; k < dim; k++) normal[i] += inverse[k][i] * reference[k];
    length += normal[i] * normal[i];
  }
  length = sqrt(length);
  for (int i = 0; i < dim; i++) normal[i] /= length;
  return length;
}

/* The mortar's tangents J frame[1 + a], and their dual basis. */
INLINE void map_tangents(const int dim, double jacobian[3][3], const double *frame,
                         double tangents[2][3], double cotangents[2][3]) {
  double metric[2][2] = {{0, 0}, {0, dim < 3}};
  for (int a = 0; a < 2; a++)
    for (int i = 0; i < dim; i++) {
      tangents[a][i] = 0;
      for (int k = 0; k < dim && a < dim - 1; k++) tangents[a][i] += jacobian[i][k] * frame[(1 + a) * dim + k];
    }
  for (int a = 0; a < 2; a++)
    for (int b = 0; b < 2; b++)
      for (int i = 0; i < dim; i++) metric[a][b] += tangents[a][i] * tangents[b][i];
  const double scale = 1 / (metric[0][0] * metric[1][1] - metric[0][1] * metric[1][0]);
  for (int a = 0; a < 2; a++)
    for (int i = 0; i < dim; i++)
      cotangents[a][i] = scale * (metric[1 - a][1 - a] * tangents[a][i] - metric[a][1 - a] * tangents[1 - a][i]);
}

INLINE void map_points(const int dim, const hdg_geometry *g, const hdg_points *points,
                       const hdg_mapped *out) {
  const int64_t total = points->start[points->count];
  for (int item = 0; item < points->count; item++) {
    const hdg_rule *rule = points->rules[points->orders[item]];
    const int index = points->items[item], cell = points->on_sides ? g->side_cell[index] : index;
    const double *frame =
        points->on_sides ? g->embeddings + g->side_embedding[index] * (dim + 1) * dim : NULL;
    const double *coefficients = g->coefficients + (ptrdiff_t)cell * g->num_monomials * dim;
    const int affine = g->affine[cell], is_wall = frame && g->on_boundary[index];
    double X[3], x[3], jacobian[3][3], inverse[3][3] = {{0}}, normal[3] = {0};
    double determinant = 0, measure = 0, inset = 0, tangents[2][3] = {{0}}, cotangents[2][3] = {{0}};
    const double *own = points->coordinates
                            ? points->coordinates + points->start[item] * (dim - points->on_sides)
                            : rule->points;
    for (int q = 0; q < rule->num_points; q++) {
      for (int k = 0; k < dim; k++) {
        X[k] = frame ? frame[k] : own[q * dim + k];
        for (int m = 0; frame && m < dim - 1; m++)
          X[k] += frame[(1 + m) * dim + k] * own[q * (dim - 1) + m];
      }
      if (affine) {
        for (int i = 0; i < dim; i++) {
          x[i] = 0;
          for (int k = 0; k < dim; k++) {
            x[i] += (2 * X[k] - 1) * coefficients[(1 + k) * dim + i];
            jacobian[i][k] = 2 * coefficients[(1 + k) * dim + i];
          }
          x[i] += coefficients[i];
        }
      } else if (dim > 1 && g->num_monomials == 1 << dim) {
        map_multilinear(dim, coefficients, X, x, jacobian);
      } else {
        map_point(dim, g, coefficients, X, x, jacobian);
      }
      if (q == 0 || !affine) {
        determinant = invert(dim, jacobian, inverse);
        measure = fabs(determinant);
        const double thinness = frame ? unit_normal(dim, inverse, frame + dim * dim, normal) : 1;
        measure *= thinness;
        if (frame) inset = MIN(g->inset, DEEPEST_INSET / thinness);
        if (frame && (out->tangents || out->cotangents))
          map_tangents(dim, jacobian, frame, tangents, cotangents);
      }
      const int64_t at = points->start[item] + q;
      if (out->measure) out->measure[at] = measure;
      if (out->determinant) out->determinant[at] = determinant;
      for (int k = 0; k < dim; k++) {
        if (out->reference) out->reference[k * total + at] = X[k];
        if (out->x) out->x[k * total + at] = is_wall ? x[k] : x[k] - inset * normal[k];
        if (out->inside) out->inside[k * total + at] = x[k] - inset * normal[k];
        if (out->normal) out->normal[k * total + at] = normal[k];
        for (int i = 0; out->inverse && i < dim; i++)
          out->inverse[(k * dim + i) * total + at] = inverse[k][i];
        for (int a = 0; out->tangents && a < dim - 1; a++)
          out->tangents[(a * dim + k) * total + at] = tangents[a][k];
        for (int a = 0; out->cotangents && a < dim - 1; a++)
          out->cotangents[(a * dim + k) * total + at] = cotangents[a][k];
      }
    }
  }
}

void hdg_map(const hdg_geometry *geometry, const hdg_points *points, const hdg_mapped *out) {
  if (geometry->dim == 1)
    map_points(1, geometry, points, out);
  else if (geometry->dim == 2)
    map_points(2, geometry, points, out);
  else
    map_points(3, geometry, points, out);
}

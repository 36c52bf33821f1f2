/* Chooses the instruction set at run time. */
#include "internal.h"

static const instruction_set *chosen = &hdg_portable;

int hdg_select_instructions(int widest) {
#if defined(__x86_64__)
  if (widest >= HDG_AVX512 && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512vl")) {
    chosen = &hdg_avx512;
    return HDG_AVX512;
  }
  if (widest >= HDG_AVX2 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    chosen = &hdg_avx2;
    return HDG_AVX2;
  }
#endif
  (void)widest;
  chosen = &hdg_portable;
  return HDG_PORTABLE;
}

int hdg_run_sweep(const hdg_space *space, const hdg_operator *op, hdg_sweep *sweep) {
  return chosen->sweep(space, op, sweep);
}

int hdg_respond(const hdg_space *space, const hdg_responses *responses, int action,
                const double *rhs, const double *vector, double *out) {
  return chosen->respond(space, responses, action, rhs, vector, out);
}

int hdg_integrate(const hdg_space *space, const hdg_table *table, double *out) {
  return chosen->integrate(space, table, out);
}

int hdg_evaluate(const hdg_space *space, const hdg_points *points, int component, int derivative,
                 const double *vector, double *out) {
  return chosen->evaluate(space, points, component, derivative, vector, out);
}

int hdg_relax(const hdg_relaxation *relaxation, int action, const double *b, double *x) {
  return chosen->relax(relaxation, action, b, x);
}

int hdg_smooth(const hdg_smoother *smoother, int action, const double *b, double *x, double *residual) {
  return chosen->smooth(smoother, action, b, x, residual);
}

int hdg_project(const hdg_projection *projection, int64_t *starts, int32_t *columns, double *values) {
  return chosen->project(projection, starts, columns, values);
}

int hdg_store_sizes(const hdg_space *space, const hdg_operator *op, int64_t *sizes) {
  return chosen->store_sizes(space, op, sizes);
}

int hdg_factor_fronts(const hdg_frontal *frontal, double *work, double *smallest) {
  return chosen->factor_fronts(frontal, work, smallest);
}

int hdg_invert_fronts(hdg_frontal *frontal) { return chosen->invert_fronts(frontal); }

int hdg_solve_fronts(const hdg_frontal *frontal, int transposed, int up, double *x) {
  return chosen->solve_fronts(frontal, transposed, up, x);
}

void hdg_factor_dense(const hdg_dense *dense, double *scales, double *smallest) {
  chosen->factor_dense(dense, scales, smallest);
}

void hdg_solve_dense(const hdg_dense *dense, int transposed, int32_t columns, double *x) {
  chosen->solve_dense(dense, transposed, columns, x);
}

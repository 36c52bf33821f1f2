/* The plan for condensing a trace matrix further, by merging clusters of cells two at a time. */
#pragma once
#include "matrix.h"

/* One merge. It eliminates the mortars between two clusters, and leaves those around both. */
typedef struct {
  int32_t children[2];    /* earlier fronts, or -1 for a single cell or for none */
  int32_t num_inner;      /* mortars that it eliminates */
  int32_t num_outer;      /* mortars that it leaves, sorted by when they are eliminated */
  int32_t inner, outer;   /* the unknowns of those */
  int64_t mortars;        /* where both lists start in `lists` */
  int64_t factors;        /* its place among the factors */
  int64_t update;         /* the place of its Schur complement in the work array */
} front;

struct hdg_fronts {
  int32_t count, largest; /* fronts, and the unknowns of the largest */
  int symmetric;
  front *fronts;
  int32_t *postorder; /* [front] */
  int32_t *lists;
  int64_t scratch;   /* where the work array is free */
  int32_t interface; /* the front that only adds up the interface's matrix, or -1 */
};

/* A front keeps [A11 A12], then A21 unless it is symmetric, then the pivots. */
INLINE int64_t front_factors(const front *f, int symmetric) {
  return f->inner * (padded(f->inner) + padded(f->outer)) +
         (symmetric ? 0 : f->outer * padded(f->inner)) + padded(f->inner / 2 + 1);
}

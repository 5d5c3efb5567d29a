// One epoch of minibatch SSMD. Its twin, the library's own chain, is in ../../_xla/_epoch.py.
#pragma once

#include "matrix.h"

struct BatchPlan {
  const int32_t* order;          // the rows, one batch after the other
  int64_t batch;                 // rows in a batch
  int64_t run;                   // batches in a step
  const double* stepsizes;       // one for each step
  const double* average_shares;  // the share of each step's result in the average
  const double* inverse_metric;  // a matrix if `full`, else its diagonal
  bool full;
  const double* centre;
  bool fit_intercept;
  double l2;
  const Shrinkage* map;  // its threshold is l1. Null if there are no L1 term and no bounds
  double dual_share;     // the share of this epoch's slopes in their average
};

// `point` and `average` hold the weights, and then the intercept.
void batch_epoch(const Matrix&, const Terms&, const BatchPlan&, double* point, double* average,
                 double* dual, Pulse&);

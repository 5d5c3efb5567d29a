// Steps on single rows for the joint losses. Every array has the classes on its first axis.
#pragma once

#include "matrix.h"

struct ClassPlan {
  double coef_rate;         // 1 / l2
  double intercept_square;  // of the feature that stands for the intercept, or 0
  double relaxation;
  double skip_factor, least_drift;
  double calm;  // The steps end once the scores move less than this between two visits.
  int64_t budget, most_visits;
  uint64_t seed;
};

struct ClassState {
  double *dual, *coef, *intercept;
  const double* scores;  // the latest that are known of all rows
  double drift;
};

struct ClassResult {
  double drift;
  int64_t work, visits, rows_left;
};

// Steps on single rows, as ../_class_steps.py describes them. `average` gets the weights of each
// class, and then the intercepts.
ClassResult class_epochs(const Matrix&, const ClassTerms&, const double* squared_norms,
                         const ClassPlan&, ClassState, double* average, Pulse&);

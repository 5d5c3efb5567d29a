// The loops of the joint losses. Every array has the classes on its first axis.
#pragma once

#include "passes.h"

struct ClassTerms {
  bool multinomial;  // or else Crammer and Singer's loss
  int64_t classes, count;
  const int32_t* labels;
  const double* weights;
  const double* masses;  // the weight of each class. One that has none is left out
};

struct ClassPlan {
  double coef_rate;         // 1 / l2
  double intercept_square;  // of the feature that stands for the intercept, or 0
  double relaxation;
  double skip_factor, least_drift;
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

// `smoothed_duals` and `line_sums` of ../../_solver/_joint_rows.py, on a span of the rows. `rates`
// is null for the first, and `dual` and `stiffness` are for the second.
Sums class_duals(const ClassTerms&, Span, Smoothing, const double* scores, const double* rates,
                 double length, double* dual, double* stiffness);

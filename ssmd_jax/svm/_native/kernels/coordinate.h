// Mirror steps on single rows, with a memory of each row's slope. The maths, and the meaning of
// each number, are in ../_row_steps.py.
#pragma once

#include "matrix.h"

struct CoordinatePlan {
  double coef_rate;       // what a unit of weight * beta * x adds to the sum
  double intercept_rate;  // what a unit of weight * beta adds to the intercept
  double centre_share;    // the share of the proximal centre in the sum
  const Shrinkage* map;   // null if the weights are the sum itself
  double skip_factor;     // a row is skipped once it is this many drifts from any change
  double least_drift;     // the drift counts as at least this
  double relaxation;      // the steps are this many times as long as exact ones
  int64_t budget;         // epochs go on until they have cost this many entries,
  int64_t most_visits;    // or have visited this many rows
  int64_t neighbours;     // rows that are visited one after the other
  int32_t part, parts;    // only this part of the rows is read and written
  uint64_t seed;
  bool float32 = false;      // whether the steps move a float32 copy of the sum. It needs no `map`
  double average_power = 1;  // the weights of the average grow as this power of the work
  double recentring = 1;     // the share of the way by which the intercept's centre follows it
  double enough = 0;         // epochs also end once the gaps that the steps see fall to this
};

struct CoordinateState {
  double* dual;
  const double* scores;  // by which rows are skipped at first
  double* sum;
  double* centre;  // null if there is no proximal term
  double intercept;
  double drift;            // how far a row's score moves between two visits, over the row's norm
  double* seen = nullptr;  // gets the score that each row had at its last visit
};

struct CoordinateResult {
  double intercept, drift, average_intercept;
  int64_t work, visits, rows_left;
};

// The matrix and the plan are copied, so that no step can seem to change them.
// Runs epochs over the rows that are not skipped. `average` gets the
// mean of the sum, with weights that grow with the work done.
CoordinateResult coordinate_epochs(Matrix, const Terms&, const double* squared_norms,
                                   CoordinatePlan, CoordinateState, double* average, Pulse&);

// Rounds of steps on single rows, until an estimate of the gap is met. See ../_quick.py.
#pragma once

#include "coordinate.h"

// The numbers that decide how long a round is. ../_quick.py gives the reason for each.
struct Pacing {
  double warm_up, first_round, shortest_round, estimate_cost;
  double first_power, first_relaxation, first_skip_factor, hope;
  double stalled, damping, least_recentring;
  double needed_share, spent_share, recent, least_patience;
};

struct RoundsPlan {
  CoordinatePlan steps;  // Its budget and its least drift are set anew for each round.
  double round_share;
  double l2;
  const Shrinkage* corners;  // with l1 for its threshold. Null if there are none
  bool stretches;            // whether a margin of 1 has no loss, and the penalty is L2 alone
  double aim;                // the relative gap at which to stop
  double other_cost;         // of the full solver, to which a slow problem is left
  Pacing pacing;
};

// `coef`, `intercept` and `dual` hold the start, and get the best model and the best dual point.
// Returns the number of visits to rows.
int64_t run_rounds(const Matrix&, const Terms&, const TermOps&, const double* squared_norms,
                   const RoundsPlan&, double* coef, double& intercept, double* dual, Pulse&);

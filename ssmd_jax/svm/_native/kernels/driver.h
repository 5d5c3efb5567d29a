// The one driver of steps on single rows. It runs rounds of them, and sets the length of each from
// the rate at which the gap has fallen. Work is counted in entries of the matrix and never by the
// clock, so that a seed fixes the result.
#pragma once

#include <cmath>
#include <optional>
#include <vector>

#include "loss.h"

struct Pacing {
  double aim;             // the relative gap to reach
  double first_round;     // the work of the first round
  double shortest_round;  // and the least work of a later one
  double needed_share;    // of the work foreseen, which is too high since more rows get skipped
  double least_patience;  // the share of the other method's cost that is always risked
};

// What a round reports if it leaves the gap open.
struct Progress {
  double work;        // of this round
  double gap;         // over the objective
  double other_cost;  // of the method to which a slow problem is left
};

// Calls round(work) until it reports nothing, or until the other method would be quicker.
template <typename Round>
void in_rounds(const Pacing& pacing, Round round) {
  constexpr double kRecent = 0.6;      // The rate is that since this share of the work so far.
  constexpr double kSpentShare = 0.7;  // It is uncertain, so a round is at most this share of that.
  struct Mark {
    double spent, gap;
  };
  std::vector<Mark> history = {{0, 1}};
  double budget = pacing.first_round;
  while (const std::optional<Progress> now = round(budget)) {
    const double spent = history.back().spent + now->work, other = now->other_cost;
    auto then = history.rbegin();
    while (then + 1 != history.rend() && then->spent > kRecent * spent) ++then;
    const double rate = std::log(then->gap / now->gap) / (spent - then->spent);
    const double needed = rate > 0 ? std::log(now->gap / pacing.aim) / rate : INFINITY;
    history.push_back({spent, now->gap});
    // The rate is low at first, so the worse it looks, the less is spent on making sure.
    if (needed > other && spent > other * larger(other / needed / 4, pacing.least_patience)) return;
    budget =
        larger(smaller(pacing.needed_share * needed, kSpentShare * spent), pacing.shortest_round);
  }
}

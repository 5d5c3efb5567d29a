// A compact copy of sparse rows, for steps on them. See ../_working.py.
#pragma once

#include "passes.h"

// uses[j] += the number of rows that name column j.
void count_uses(const Matrix&, Span, int32_t* uses, Pulse&);

// Rows in CSR form. A span of them fills the places from starts[begin] to starts[end], which are
// given.
template <typename Value>
struct Entries {
  Value* values;
  int32_t* columns;
  int32_t* starts;
};

// Copies each entry to `kept`, in the column slots[j]. Where that is negative, the entry goes to
// `folded` over the norm of all such in its row i, and `kept` gets that norm in the column
// `shared` + i.
void pack(const Matrix&, Span, const int32_t* slots, int32_t shared, Entries<float> kept,
          Entries<double> folded, Pulse&);

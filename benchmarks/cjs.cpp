// The CJS likelihood for TMB, on distinct histories with sparse designs.
// Only the cells from each history's first capture on are passed, history after history.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(first);     // of each history, from 0
  DATA_IVECTOR(last);
  DATA_VECTOR(freq);
  DATA_INTEGER(n_intervals);
  DATA_IVECTOR(caught);    // of each cell: at the end of its interval
  DATA_IVECTOR(phi_row);   // of each cell: its row of the design, since many cells share one
  DATA_IVECTOR(p_row);
  DATA_SPARSE_MATRIX(phi_design);
  DATA_SPARSE_MATRIX(p_design);
  PARAMETER_VECTOR(phi_beta);
  PARAMETER_VECTOR(p_beta);

  vector<Type> phi = invlogit(vector<Type>(phi_design * phi_beta));
  vector<Type> p = invlogit(vector<Type>(p_design * p_beta));
  vector<Type> q = Type(1) - p;
  vector<Type> death = Type(1) - phi;
  vector<Type> log_phi = log(phi), log_p = log(p), log_q = log(q);

  Type nll = 0;
  int offset = 0;
  for (int i = 0; i < first.size(); i++) {
    int known = last(i) - first(i), cells = n_intervals - first(i);
    Type sum = 0, chi = 1;
    for (int c = offset; c < offset + known; c++)
      sum += log_phi(phi_row(c)) + (caught(c) ? log_p(p_row(c)) : log_q(p_row(c)));
    for (int c = offset + cells - 1; c >= offset + known; c--)
      chi = death(phi_row(c)) + phi(phi_row(c)) * q(p_row(c)) * chi;
    nll -= freq(i) * (sum + log(chi));
    offset += cells;
  }
  return nll;
}

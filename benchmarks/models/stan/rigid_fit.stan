functions {
#include maps.stan
}
data {
  int n;
  matrix[3, n] source;
  matrix[3, n] seen;
  matrix[3, 3] anchor;
}
parameters {
  vector[3] shift;
  vector[3] turn;
}
model {
  target += -2 * log1p(dot_self(turn));
  to_vector(seen) ~ normal(to_vector(cayley(turn, anchor) * source + rep_matrix(shift, n)), 0.1);
}

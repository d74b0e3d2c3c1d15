functions {
#include maps.stan
}
data {
  int n;
  int count;
  array[count] int tails; // pose 1 is fixed
  array[count] int heads;
  array[count] vector[3] moves;
  array[count] matrix[3, 3] bends;
  array[n] matrix[3, 3] anchors;
  real shift_sd;
  real turn_sd;
}
parameters {
  array[n] vector[3] places;
  array[n] vector[3] turns;
}
model {
  array[n + 1] vector[3] t;
  array[n + 1] matrix[3, 3] r;
  t[1] = rep_vector(0, 3);
  r[1] = identity_matrix(3);
  for (i in 1:n) {
    t[i + 1] = places[i];
    r[i + 1] = cayley(turns[i], anchors[i]);
    target += -2 * log1p(dot_self(turns[i]));
  }
  for (e in 1:count) {
    target += -dot_self(t[heads[e]] - t[tails[e]] - r[tails[e]] * moves[e]) / (2 * shift_sd ^ 2);
    target += -dot_self(to_vector(r[heads[e]] - r[tails[e]] * bends[e])) / (4 * turn_sd ^ 2);
  }
}

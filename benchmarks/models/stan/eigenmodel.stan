functions {
#include maps.stan
}
data {
  int n;
  int k;
  int count;
  array[count] int pairs; // places in an n by n matrix
  vector[count] signs;
}
parameters {
  real intercept;
  vector[k] values;
  matrix[n, k] vectors;
}
model {
  matrix[n, k] frame = polar(vectors);
  vector[n * n] affinities = to_vector(diag_post_multiply(frame, values) * frame');
  to_vector(vectors) ~ std_normal();
  values ~ normal(0, sqrt(n));
  intercept ~ normal(0, 10);
  target += std_normal_lcdf(signs .* (intercept + affinities[pairs]));
}

functions {
#include maps.stan
}
data {
  int count;
  int n;
  int k;
  matrix[n, n] scatter;
  real total; // its trace
}
parameters {
  matrix[n, k] axes;
  real<lower=0> noise;
  vector<lower=0>[k] variances;
}
model {
  matrix[n, k] frame = polar(axes);
  real explained = columns_dot_product(frame, scatter * frame) * (variances ./ (variances + noise));
  to_vector(axes) ~ std_normal();
  noise ~ lognormal(0, 3);
  variances ~ lognormal(0, 3);
  target += -0.5 * count * (sum(log(variances + noise)) + (n - k) * log(noise));
  target += -0.5 * (total - explained) / noise;
}

data {
  int n;
  vector[3] total;
}
parameters {
  real<lower=0> concentration;
  unit_vector[3] mean;
}
model {
  target += concentration * (dot_product(mean, total) - n - 0.01);
  target += n * (log(concentration) - log1m_exp(-2 * concentration));
}

data {
  int n;
  vector[n] pull;
}
parameters {
  unit_vector[n] x;
}
model {
  target += dot_product(pull, x);
}

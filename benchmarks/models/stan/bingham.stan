data {
  int n;
  matrix[n, n] a;
}
parameters {
  unit_vector[n] x;
}
model {
  target += -dot_product(x, a * x);
}

functions {
#include maps.stan
}
data {
  int n;
  int k;
  matrix[n, n] a;
  vector[k] weights;
}
parameters {
  matrix[n, k] x;
}
model {
  matrix[n, k] frame = polar(x);
  to_vector(x) ~ std_normal();
  target += -columns_dot_product(frame, a * frame) * weights;
}

functions {
#include maps.stan
}
data {
  matrix[35, 73] y;
  real weight_variance;
  real unexplained;
  real firmness;
  real usual_width;
}
transformed data {
  array[73] real days = linspaced_array(73, 0, 360);
}
parameters {
  matrix[73, 3] curves;
  real log_variance;
  vector[3] log_weights;
  real log_width;
  real memory;
  matrix[35, 3] stations;
}
model {
  matrix[73, 3] v = polar(curves);
  real rho = tanh(memory);
  real sigma = exp(log_variance / 2);
  matrix[35, 73] errors = y - diag_post_multiply(polar(stations), exp(log_weights)) * v';
  matrix[73, 73] root = cholesky_decompose(add_diag(gp_exp_quad_cov(days, 1, exp(log_width)), 1e-3));
  to_vector(curves) ~ std_normal();
  to_vector(stations) ~ std_normal();
  target += normal_lpdf(errors[:, 1] | 0, sigma);
  target += normal_lpdf(to_vector(errors[:, 2:73] - rho * errors[:, 1:72]) | 0, sigma * sqrt(1 - square(rho)));
  target += -3 * sum(log(diagonal(root))) - 36.5 * log_determinant(crossprod(mdivide_left_tri_low(root, v)));
  target += sum(log_weights - exp(2 * log_weights) / (2 * weight_variance));
  target += 0.5 * (log1m(square(rho)) - log_variance) - 1.5 * unexplained * exp(-log_variance);
  target += -firmness * log_width - usual_width * (firmness - 1) * exp(-log_width);
}

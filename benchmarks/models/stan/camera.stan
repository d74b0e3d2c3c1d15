functions {
#include maps.stan
}
data {
  int views;
  int n;
  matrix[2, n] board;
  array[views, 2] row_vector[n] pixels;
  array[views] matrix[3, 3] anchors;
}
parameters {
  vector[2] bend;
  vector[2] centre;
  vector[2] log_focal;
  real log_noise;
  array[views] vector[3] places;
  array[views] vector[3] turns;
}
model {
  for (v in 1:views) {
    matrix[3, n] points = cayley(turns[v], anchors[v])[:, 1:2] * board;
    row_vector[n] depth = points[3] + places[v, 3];
    row_vector[n] across = (points[1] + places[v, 1]) ./ depth;
    row_vector[n] down = (points[2] + places[v, 2]) ./ depth;
    row_vector[n] radii = square(across) + square(down);
    row_vector[n] stretch = 1 + radii .* (bend[1] + radii * bend[2]);
    pixels[v, 1] ~ normal(exp(log_focal[1]) * across .* stretch + centre[1], exp(log_noise));
    pixels[v, 2] ~ normal(exp(log_focal[2]) * down .* stretch + centre[2], exp(log_noise));
    places[v] ~ normal(0, 50);
    target += -2 * log1p(dot_self(turns[v]));
  }
  centre ~ normal([320, 240]', 100);
  log_focal ~ normal(log(800), 1);
  bend ~ std_normal();
  log_noise ~ std_normal();
}

data {
  int n;
  vector[n] times;
  vector[n] brightness;
  real noise;
  vector[2] limits;
}
parameters {
  real<lower=limits[1], upper=limits[2]> frequency;
  unit_vector[2] phase;
}
model {
  brightness ~ normal(cos(2 * pi() * frequency * times + atan2(phase[2], phase[1])), noise);
}

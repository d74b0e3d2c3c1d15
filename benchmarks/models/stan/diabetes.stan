data {
  int n;
  matrix[n, 10] inputs;
  vector[n] outcome;
  real spacing;
}
transformed data {
  matrix[n, 17] knots = rep_matrix(linspaced_row_vector(17, -8, 8), n);
}
parameters {
  unit_vector[10] direction;
  vector[17] heights;
  vector[2] log_variances;
}
model {
  matrix[n, 17] gaps = abs(rep_matrix(inputs * direction / spacing, 17) - knots);
  matrix[n, 17] wide = fmax(2 - gaps, 0);
  matrix[n, 17] narrow = fmax(1 - gaps, 0);
  vector[n] curve = (square(wide) .* wide) * (heights / 6) - (square(narrow) .* narrow) * (heights / 1.5);
  outcome ~ normal(curve, exp(log_variances[1] / 2));
  target += normal_lpdf(heights[3:17] - 2 * heights[2:16] + heights[1:15] | 0, exp(log_variances[2] / 2));
  target += -0.5 * (square(heights[9]) + square((heights[10] - heights[8]) / (2 * spacing)));
  target += -sum(log_variances) - dot_product([0.5, 0.005]', exp(-log_variances));
}

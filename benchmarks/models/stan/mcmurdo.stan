data {
  int n;
  array[n] vector[3] totals;
  vector[2] counts;
}
parameters {
  vector[2] log_kappas;
  unit_vector[3] mean;
  array[n] unit_vector[3] sites;
}
model {
  vector[2] kappas = exp(log_kappas);
  vector[n] within;
  vector[n] between;
  for (i in 1:n) {
    within[i] = dot_product(totals[i], sites[i]);
    between[i] = dot_product(mean, sites[i]);
  }
  target += dot_product(kappas, [sum(within), sum(between)]' - counts);
  target += dot_product(counts, log_kappas - log1m_exp(-2 * kappas));
  log_kappas ~ normal(log(50), 2);
}

// The frame nearest to z. It is uniform if z is standard normal.
matrix polar(matrix z) {
  matrix[cols(z), cols(z)] gram = crossprod(z);
  matrix[cols(z), cols(z)] vectors = eigenvectors_sym(gram);
  return z * (diag_post_multiply(vectors, inv_sqrt(eigenvalues_sym(gram))) * vectors');
}

// It is uniform if z has the log density -2 log(1 + |z|^2).
matrix cayley(vector z, matrix anchor) {
  matrix[3, 3] skew = [[0, -z[3], z[2]], [z[3], 0, -z[1]], [-z[2], z[1], 0]];
  return anchor + 2 / (1 + dot_self(z)) * (skew + skew * skew) * anchor;
}

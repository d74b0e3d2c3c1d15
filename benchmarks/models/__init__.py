"""The targets that the benchmarks run, with their data and what is known of their answers."""

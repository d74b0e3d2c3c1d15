"""One posterior for each of many data sets."""

"""The metrics that warm-up may try in place of the scales, and their fits."""

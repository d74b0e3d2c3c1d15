"""From a user's function and data to a compiled program, on the hardware at hand."""

"""The front doors, and the checks that need the density."""

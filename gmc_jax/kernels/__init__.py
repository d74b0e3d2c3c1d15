"""The one integrator, and the transitions that are made of it."""

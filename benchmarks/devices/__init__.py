"""Exactness and speed on JAX's default device: `python -m benchmarks.devices`."""

"""Helpers that know nothing of sampling: pytrees, checks, linear algebra and JAX's insides."""

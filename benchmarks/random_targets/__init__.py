"""Targets that are drawn at random, each with an exact answer."""

"""Warm-up: its rules as pure functions, and the order in which they are applied."""

"""Starts, the one sampling loop, its drivers and its state."""

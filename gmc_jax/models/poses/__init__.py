"""Pose graphs: their files, their density, a start, and the checks of their fit."""

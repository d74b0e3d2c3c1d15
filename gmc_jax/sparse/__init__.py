"""Sparse symmetric matrices on the host: their pattern, their entries, and their factors.

A node is a run of neighbouring entries. Nothing here knows of manifolds or sampling.
"""

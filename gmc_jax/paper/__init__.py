"""The parts of Holbrook's *Note on the geodesic Monte Carlo* (2018), one function each.

Each takes a manifold, a point and the mass matrix M, and concerns A = ΠMΠ. A matrix point is
flattened column by column. `gmc_jax.holbrook` is the kernel that is made of them.

>>> import jax.numpy as jnp, gmc_jax as gmc
>>> pole, mass = jnp.array([0.0, 0.0, 1.0]), jnp.array([1.0, 4.0, 16.0])
>>> round(float(jnp.exp(log_pseudo_determinant(gmc.Sphere(3), pole, mass))), 3)
4.0
"""

from gmc_jax.paper.degenerate import (
    draw_momentum,
    draw_velocity,
    log_pseudo_determinant,
    log_pseudo_determinant_gradient,
    projected_mass,
    projection_matrix,
    pseudo_inverse,
    pseudo_inverse_sqrt,
    pseudo_sqrt,
)

__all__ = [
    "draw_momentum",
    "draw_velocity",
    "log_pseudo_determinant",
    "log_pseudo_determinant_gradient",
    "projected_mass",
    "projection_matrix",
    "pseudo_inverse",
    "pseudo_inverse_sqrt",
    "pseudo_sqrt",
]

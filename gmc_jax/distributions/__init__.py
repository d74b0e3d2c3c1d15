"""Densities on manifolds, with exact draws where those are practical."""

from gmc_jax.distributions.axial import AngularCentralGaussian, Bingham
from gmc_jax.distributions.frames import MatrixBingham, MatrixVonMisesFisher
from gmc_jax.distributions.uniform import Uniform
from gmc_jax.distributions.von_mises_fisher import VonMisesFisher

__all__ = [
    "AngularCentralGaussian",
    "Bingham",
    "MatrixBingham",
    "MatrixVonMisesFisher",
    "Uniform",
    "VonMisesFisher",
]

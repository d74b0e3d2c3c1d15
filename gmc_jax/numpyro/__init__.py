"""NumPyro models with sites on manifolds. Needs the extra `numpyro`.

`GeodesicNUTS` is a kernel for `numpyro.infer.MCMC`. The distributions here take the arguments of
their namesakes in `gmc_jax.distributions`, and are what `numpyro.sample` accepts.
"""

from gmc_jax._checks import import_extra

import_extra("numpyro", "numpyro")

from gmc_jax.numpyro.distributions import (  # noqa: E402
    AngularCentralGaussian,
    Bingham,
    MatrixBingham,
    MatrixVonMisesFisher,
    Uniform,
    VonMisesFisher,
)
from gmc_jax.numpyro.kernel import GeodesicNUTS  # noqa: E402

__all__ = [
    "AngularCentralGaussian",
    "Bingham",
    "GeodesicNUTS",
    "MatrixBingham",
    "MatrixVonMisesFisher",
    "Uniform",
    "VonMisesFisher",
]

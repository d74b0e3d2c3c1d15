"""NumPyro models with sites on manifolds. Needs the extra `numpyro`.

`sample` runs a model through `gmc_jax.sample`, and `GeodesicNUTS` is a kernel for NumPyro's own
`MCMC`. The distributions here are those of `gmc_jax.distributions`, as `numpyro.sample` takes them.
"""

from gmc_jax.common.checks import import_extra

import_extra("numpyro", "numpyro")

from gmc_jax.numpyro.distributions import (  # noqa: E402
    AngularCentralGaussian,
    Bingham,
    FisherBingham,
    Kent,
    MatrixAngularCentralGaussian,
    MatrixBingham,
    MatrixVonMisesFisher,
    Uniform,
    VonMisesFisher,
    Watson,
)
from gmc_jax.numpyro.fast import evidence, resume, sample  # noqa: E402
from gmc_jax.numpyro.kernel import GeodesicNUTS  # noqa: E402
from gmc_jax.numpyro.many import sample_many  # noqa: E402

__all__ = [
    "AngularCentralGaussian",
    "Bingham",
    "FisherBingham",
    "GeodesicNUTS",
    "Kent",
    "MatrixAngularCentralGaussian",
    "MatrixBingham",
    "MatrixVonMisesFisher",
    "Uniform",
    "VonMisesFisher",
    "Watson",
    "evidence",
    "resume",
    "sample",
    "sample_many",
]

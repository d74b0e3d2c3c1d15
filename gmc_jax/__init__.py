"""Geodesic Monte Carlo in JAX: write a log density, name the manifold, and get draws."""

from gmc_jax import distributions, models, paper
from gmc_jax.common.doubts import SamplingWarning
from gmc_jax.kernels.api import hmc, holbrook, langevin, nuts, open_kernel
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.bounded import Interval, Ordered
from gmc_jax.manifolds.checker import check_manifold
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.covariances import CorrelationCholesky, PositiveDefinite
from gmc_jax.manifolds.degrees import from_degrees, to_degrees
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.ordinary import Euclidean, Positive
from gmc_jax.manifolds.poses import Quaternion, RigidMotion
from gmc_jax.manifolds.power import Power
from gmc_jax.manifolds.product import Product
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.manifolds.stiefel import Stiefel
from gmc_jax.manifolds.unitary import ComplexSphere, ComplexStiefel, SpecialUnitary, Unitary
from gmc_jax.results.result import Result, load
from gmc_jax.results.stacking import stack
from gmc_jax.runtime.effort import compiler_options
from gmc_jax.sampling.evidence import evidence
from gmc_jax.sampling.expectation import expectation
from gmc_jax.sampling.many.front import sample_many
from gmc_jax.sampling.optimize import optimize
from gmc_jax.sampling.resume import resume
from gmc_jax.sampling.sample import sample
from gmc_jax.sampling.summarize import summarize
from gmc_jax.sampling.warmup import warmup

__version__ = "0.1.0"

__all__ = [
    "Circle",
    "ComplexSphere",
    "ComplexStiefel",
    "CorrelationCholesky",
    "DensityMatrix",
    "Euclidean",
    "Grassmann",
    "Implicit",
    "Interval",
    "Manifold",
    "Ordered",
    "Positive",
    "PositiveDefinite",
    "Power",
    "Product",
    "Quaternion",
    "Result",
    "RigidMotion",
    "SamplingWarning",
    "Simplex",
    "SpecialOrthogonal",
    "SpecialUnitary",
    "Sphere",
    "Stiefel",
    "Unitary",
    "check_manifold",
    "compiler_options",
    "distributions",
    "evidence",
    "expectation",
    "from_degrees",
    "hmc",
    "holbrook",
    "langevin",
    "load",
    "models",
    "nuts",
    "open_kernel",
    "optimize",
    "paper",
    "resume",
    "sample",
    "sample_many",
    "stack",
    "summarize",
    "to_degrees",
    "warmup",
]

"""The manifolds that a few plain numbers describe in full."""

from typing import Any

from gmc_jax.common.trees import is_traced
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.bounded import Interval, Ordered
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.covariances import CorrelationCholesky, PositiveDefinite
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.ordinary import Euclidean, Positive
from gmc_jax.manifolds.poses import Quaternion, RigidMotion
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.manifolds.stiefel import Stiefel
from gmc_jax.manifolds.unitary import ComplexSphere, ComplexStiefel, SpecialUnitary, Unitary

# The attributes that describe each, in the order in which a file holds them.
FIELDS: dict[Any, tuple[str, ...]] = {
    Sphere: ("n",),
    Stiefel: ("n", "p"),
    Grassmann: ("n", "p"),
    SpecialOrthogonal: ("n",),
    RigidMotion: ("n",),
    Quaternion: ("scalar_first",),
    Circle: ("sizes",),
    Euclidean: ("sizes",),
    Positive: ("sizes",),
    Interval: ("low", "high", "sizes"),
    Ordered: ("n", "positive", "low", "high"),
    Simplex: ("k",),
    PositiveDefinite: ("n",),
    CorrelationCholesky: ("n",),
    ComplexSphere: ("n",),
    ComplexStiefel: ("n", "p"),
    Unitary: ("n",),
    SpecialUnitary: ("n",),
    DensityMatrix: ("n", "rank"),
}


def is_built_in(manifold: Manifold) -> bool:
    base = unwrap(manifold)[0]
    return type(base) in FIELDS and not is_traced([getattr(base, f) for f in FIELDS[type(base)]])

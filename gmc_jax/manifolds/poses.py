"""Rigid motions, and rotations as quaternions."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_float, check_count
from gmc_jax.common.linalg import eigh, matmul
from gmc_jax.manifolds.base import Manifold, set_fields
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere


def split_pose(pose: Any) -> tuple[Any, Any]:
    """The rotation and the shift, of one homogeneous matrix or a stack."""
    return pose[..., :-1, :-1], pose[..., :-1, -1]


def join_pose(rotation: Any, shift: Any, corner: float = 1.0) -> Any:
    """A tangent vector has 0 in its corner."""
    xp = namespace(rotation, shift)
    top = xp.concatenate([rotation, shift[..., None]], axis=-1)
    last = (corner * np.eye(top.shape[-1])[-1]).astype(top.dtype)
    return xp.concatenate([top, xp.broadcast_to(last, top[..., :1, :].shape)], axis=-2)


@dataclass(frozen=True)
class RigidMotion(Manifold):
    """Poses [[R, t], [0, 1]], with Haar measure on the rotation R and Lebesgue on the shift t.

    Args:
        n: The dimension of the space that is moved, 2 or 3. A point is (n + 1)×(n + 1).

    >>> gmc.RigidMotion(2).random_point(jax.random.key(0))[-1].tolist()
    [0.0, 0.0, 1.0]
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n in RigidMotion(n)", self.n, 2))
        if self.n > 3:
            raise ValueError(
                f"n in RigidMotion(n) is the dimension of space, 2 or 3, but it is {self.n}. "
                "The 4×4 matrices are RigidMotion(3)."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n + 1, self.n + 1)

    @property
    def dimension(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def _rotations(self) -> SpecialOrthogonal:
        return SpecialOrthogonal(self.n)

    def project(self, point: Array, vector: Array) -> Array:
        turn, shift = split_pose(vector)
        return join_pose(self._rotations.project(split_pose(point)[0], turn), shift, 0)

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        (rotation, shift), (turn, speed) = split_pose(point), split_pose(velocity)
        rotation, turn = self._rotations.geodesic(rotation, turn, time)
        return join_pose(rotation, shift + time * speed), join_pose(turn, speed, 0)

    def nearest(self, array: Array) -> Array:
        rotation, shift = split_pose(as_float(array, "array"))
        return join_pose(self._rotations.nearest(rotation), shift)

    def constraint(self, point: Array) -> Array:
        last = point[-1] - jnp.eye(self.n + 1, dtype=point.dtype)[-1]
        return jnp.concatenate([self._rotations.constraint(split_pose(point)[0]), last])

    def random_point(self, rng_key: Array, dtype: Any = float) -> Array:
        turn_key, shift_key = jax.random.split(rng_key)
        shift = jax.random.uniform(shift_key, (self.n,), dtype, -2, 2)
        return join_pose(self._rotations.uniform(turn_key, dtype), shift)

    def _settle(self, point: Array) -> Array:
        rotation, shift = split_pose(point)
        return join_pose(self._rotations._settle(rotation), shift)


@dataclass(frozen=True, init=False, repr=False)
class Quaternion(Sphere):
    """Rotations as unit 4-vectors, with the surface measure. q and −q are the same rotation.

    The density must not tell q from −q. The draws of a run come with one sign.

    Args:
        scalar_first: True for w, x, y, z, and False for x, y, z, w as in SciPy, ROS and g2o.

    >>> gmc.Quaternion(scalar_first=False).shape
    (4,)
    """

    scalar_first: bool

    def __init__(self, *, scalar_first: bool) -> None:
        if not isinstance(scalar_first, bool | np.bool_):
            raise TypeError(f"scalar_first must be True or False, but it is {scalar_first!r}.")
        set_fields(self, n=4, scalar_first=bool(scalar_first))

    def __repr__(self) -> str:
        return f"Quaternion(scalar_first={self.scalar_first})"


def quaternion_matrix(quaternions: Any, *, scalar_first: bool) -> Any:
    """The rotation of each unit quaternion."""
    xp = namespace(quaternions)
    w, x, y, z = (quaternions[..., k] for k in ((0, 1, 2, 3) if scalar_first else (3, 0, 1, 2)))
    rows = [
        [w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z],
    ]
    return xp.stack([xp.stack(row, -1) for row in rows], -2)


def main_axis(draws: Any) -> Any:
    """The top eigenvector of E qqᵀ over the axes (chain, draw), with its largest entry positive."""
    xp = namespace(draws)
    columns = xp.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1)
    axis = eigh(matmul(columns, columns.mT))[1][..., -1]
    return xp.where(axis.max(-1, keepdims=True) < -axis.min(-1, keepdims=True), -axis, axis)


def with_one_sign(draws: Any) -> Any:
    is_opposite = (draws * main_axis(draws)[None, None]).sum(-1, keepdims=True) < 0
    return namespace(draws).where(is_opposite, -draws, draws)

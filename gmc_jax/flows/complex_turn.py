"""The motion of complex frames: that of real frames of twice the size."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import expm1, matmul, small_matmul
from gmc_jax.flows.cayley import settled, skew_matrix, upper
from gmc_jax.flows.frame_turns import FrameTurn
from gmc_jax.flows.motions import Motion, Rotation
from gmc_jax.manifolds.pairs import as_complex, as_pairs, doubled
from gmc_jax.manifolds.rotations import SpecialOrthogonal


@dataclass(frozen=True)
class ComplexTurn(Motion):
    """w has each free real number of the real motion's w once, with the columns' phases last.

    For determinant 1 the last phase is minus the sum of the others, and Φ is the exponential.
    """

    @property
    def has_chart(self) -> bool:
        return not self.manifold.is_special

    @functools.cached_property
    def _real(self) -> Motion:
        n, p = self.manifold.n, self.manifold.p
        if n == p:
            return Rotation(SpecialOrthogonal(2 * n), is_complex=True)
        return FrameTurn(self.manifold.real_frames, is_complex=True)

    @property
    def loses_rank(self) -> bool:  # type: ignore[override]
        return self._real.loses_rank

    @property
    def work(self) -> int:
        return 2 * self._real.work

    @functools.cached_property
    def _labels(self) -> np.ndarray:
        """For each entry of the real w: 0, or plus or minus the number of its entry of ours."""
        n, p = self.manifold.n, self.manifold.p
        count, planes = 2 * (n - p) * p, p * (p - 1) // 2
        outward = doubled(1 + np.arange(count).reshape(-1, p)).ravel() if count else []
        real, imaginary = (
            skew_matrix(1.0 + count + k + np.arange(planes), p) if planes else 0
            for k in (0, planes)
        )
        phases = np.diag(1 + count + 2 * planes + np.arange(p))
        spin = upper(doubled(as_pairs(real + 1j * (np.abs(imaginary) + phases))))
        return np.concatenate([outward, spin]).astype(int)

    def _ours(self, real_w: Any) -> Any:
        labels, firsts = np.unique(np.abs(self._labels), return_index=True)
        firsts = firsts[labels > 0]
        return real_w[..., firsts] * np.sign(self._labels[firsts]).astype(real_w.dtype)

    def _real_w(self, w: Any) -> Any:
        return w[..., np.abs(self._labels) - 1] * np.sign(self._labels).astype(w.dtype)

    def anchor(self, point: Any) -> tuple[Any, ...]:
        xp, n, p = namespace(point), self.manifold.n, self.manifold.p
        if n == p:
            return (doubled(point),)
        # A real SVD could pair its null vectors in a way that is not complex.
        left, values, right = xp.linalg.svd(as_complex(point)[..., :p, :])
        mirror = matmul(as_complex(point), right.conj().mT) + matmul(
            np.eye(n, p, dtype=left.dtype), left
        )
        return doubled(point), doubled(as_pairs(mirror) / xp.sqrt(1 + values)[..., None, :])

    def origin(self, anchor: Any) -> Any:
        return anchor[0][..., ::2]

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        xp, n, is_special = namespace(point, w), self.manifold.n, self.manifold.is_special
        w = xp.concatenate([w, -w[..., 1 - n :].sum(-1, keepdims=True)], -1) if is_special else w
        real_w, frame = self._real_w(w), doubled(point)
        if is_special:
            moved, is_sound = settled(
                frame + small_matmul(expm1(skew_matrix(real_w, 2 * n)), frame)
            )
        else:
            moved, is_sound = self._real.move(anchor, frame, real_w)
        return self.manifold.rephased(moved[..., ::2]), is_sound

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        return self._our_force(self._real.force(anchor, doubled(point), doubled(gradient)))

    def _our_force(self, real_force: Any) -> Any:
        force = self._ours(real_force)
        # The doubled frame has twice the force, and every entry but a phase moves it twice.
        others, phases = force[..., : -self.manifold.p], force[..., -self.manifold.p :] / 2
        phases = phases[..., :-1] - phases[..., -1:] if self.manifold.is_special else phases
        return namespace(force).concatenate([others, phases], -1)

    def offset(self, anchor: Any, point: Any) -> Any:
        return self._ours(self._real.offset(anchor, doubled(point)))[..., : self.manifold.dimension]

    def point_at(self, anchor: Any, w: Any) -> Any:
        return self._real.point_at(anchor, self._real_w(w))[..., ::2]

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        return self._ours(self._real.chart(anchor, doubled(point), ridge))

    def log_measure(self, anchor: Any, w: Any) -> Any:
        return self._real.log_measure(anchor, self._real_w(w)) / 2

    @property
    def log_unit(self) -> float:
        return math.comb(self.manifold.p, 2) * math.log(2)

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        given = (self._real_w(w), doubled(point), doubled(gradient))
        return self._our_force(self._real.chart_force(anchor, *given))

    def scales(self, simple: Any) -> Any:
        if self.manifold.is_special:
            return simple.scale[..., None] * np.full(
                self.manifold.dimension, 0.7, simple.scale.dtype
            )
        return abs(self._ours(self._real.scales(simple.real)))

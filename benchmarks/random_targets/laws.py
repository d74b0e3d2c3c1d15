"""Normalised laws of one parameter, for all the parts of a mixture at once.

A law's numbers lead with an axis of parts. `log_density` gives (..., part), in NumPy or JAX.
`scores` gives (..., part, score): under its own part, each has mean 0 and variance at most 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import gmc_jax as gmc
from benchmarks.random_targets.target import log_uniform, unit

_WATCHED = 8


def straight(xp, y, strength):
    """Each bend maps y to standard normal numbers, and gives its log Jacobian."""
    return y, 0


def skewed(xp, y, strength):
    """Skew, and tails that are lighter or heavier than normal."""
    power = xp.exp(0.4 * strength[..., :1])
    inner = power * xp.asinh(y) - 0.8 * strength
    return xp.sinh(inner), xp.log(power * xp.cosh(inner) / xp.sqrt(1 + y**2)).sum(-1)


def funnel(xp, y, strength):
    log_scale = (0.5 + xp.abs(strength[..., :1])) * y[..., :1]
    z = xp.concat([y[..., :1], y[..., 1:] * xp.exp(-log_scale)], axis=-1)
    return z, -(y.shape[-1] - 1) * log_scale[..., 0]


def ridge(xp, y, strength):
    return xp.concat([y[..., :1], y[..., 1:] - strength[..., 1:] * y[..., :1] ** 2], axis=-1), 0


@dataclasses.dataclass(frozen=True)
class Flat:
    """Standard normal numbers, through a bend and a linear map."""

    size: int
    bend: Callable = straight
    scales: float = 1.5  # each axis is up to this many times wider or narrower
    is_correlated: bool = True
    is_turned: bool = False  # so that those axes are not the coordinates'

    @property
    def manifold(self):
        return gmc.Euclidean(self.size)

    def free(self, x):
        """Real numbers, and the log Jacobian of the map to them."""
        return x, 0 * x[..., 0]

    def bound(self, free):
        return free

    def dispersed(self, rng, count):
        return self.bound(rng.uniform(-2, 2, (count, self.size)))

    def embedded(self, x):
        return self.free(x)[0]

    def draw(self, rng, centres, widths):
        count, size = len(widths), self.size
        axes = log_uniform(rng, 1 / self.scales, self.scales, size)
        mixing = np.eye(size) + self.is_correlated * rng.normal(size=(count, size, size)) * (
            rng.uniform(0, 0.6) / size**0.5
        )
        inverse = mixing / axes / widths[:, None, None]
        inverse = inverse @ stats.ortho_group.rvs(size, 1, rng) if self.is_turned else inverse
        return {
            "centre": self.embedded(centres),
            "inverse": inverse,
            "log_determinant": np.linalg.slogdet(inverse)[1],
            "strength": rng.uniform(-1, 1, (count, size)),
        }

    def whitened(self, x, numbers):
        xp, (free, log_jacobian) = x.__array_namespace__(), self.free(x)
        gaps = free[..., None, :] - numbers["centre"]
        y = xp.einsum("kij,...kj->...ki", numbers["inverse"], gaps)
        z, bent = self.bend(xp, y, numbers["strength"])
        return z, log_jacobian[..., None] + numbers["log_determinant"] + bent

    def log_density(self, x, numbers):
        z, log_jacobian = self.whitened(x, numbers)
        return log_jacobian - (z**2).sum(-1) / 2 - self.size / 2 * np.log(2 * np.pi)

    def scores(self, x, numbers):
        z = self.whitened(x, numbers)[0]
        squares, some = (z**2 - 1) / 2**0.5, slice(_WATCHED)
        whole = squares.sum(-1, keepdims=True) / self.size**0.5
        return np.concatenate([whole, z[..., some], squares[..., some]], -1)


class Logs(Flat):
    @property
    def manifold(self):
        return gmc.Positive(self.size)

    def free(self, x):
        logs = x.__array_namespace__().log(x)
        return logs, -logs.sum(-1)

    def bound(self, free):
        return np.exp(free)


class Logits(Flat):
    @property
    def manifold(self):
        return gmc.Interval(0.0, 1.0, self.size)

    def free(self, x):
        xp = x.__array_namespace__()
        return xp.log(x) - xp.log1p(-x), -(xp.log(x) + xp.log1p(-x)).sum(-1)

    def bound(self, free):
        return special.expit(free)


class LogRatios(Flat):
    @property
    def manifold(self):
        return gmc.Simplex(self.size + 1)

    def free(self, x):
        logs = x.__array_namespace__().log(x)
        return logs[..., :-1] - logs[..., -1:], -logs.sum(-1)

    def bound(self, free):
        return special.softmax(np.pad(free, [(0, 0), (0, 1)]), -1)


@dataclasses.dataclass(frozen=True)
class Round:
    """∝ exp(−chord² / 2 width²) about a centre: von Mises-Fisher's law, or a matrix Fisher law."""

    manifold: Any

    def embedded(self, x):
        xp = x.__array_namespace__()
        if isinstance(self.manifold, gmc.Circle):
            return xp.stack([xp.cos(x), xp.sin(x)], axis=-1)
        if isinstance(self.manifold, gmc.ComplexSphere):
            return xp.concat([x.real, x.imag], axis=-1)
        return x.reshape(*x.shape[:-2], 9) / 2**0.5 if self._is_rotation else x

    @property
    def _is_rotation(self):
        return isinstance(self.manifold, gmc.SpecialOrthogonal)

    def dispersed(self, rng, count):
        if isinstance(self.manifold, gmc.Circle):
            return rng.uniform(-np.pi, np.pi, count)
        if self._is_rotation:
            return stats.special_ortho_group.rvs(3, count, rng).reshape(count, 3, 3)
        real, imaginary = rng.normal(size=(2, count, *self.manifold.shape))
        return unit(real + 1j * imaginary if isinstance(self.manifold, gmc.ComplexSphere) else real)

    def draw(self, rng, centres, widths):
        """The chord is 2 sin(θ / 2), so every moment is an integral over the angle θ."""
        angles, dimension = np.linspace(0, np.pi, 40_001), self.manifold.dimension
        angles = (angles[1:] + angles[:-1]) / 2
        squares = 2 - 2 * np.cos(angles)
        uniform = squares if self._is_rotation else np.sin(angles) ** (dimension - 1)
        weights = uniform / uniform.sum() * np.exp(-squares / (2 * widths[:, None] ** 2))
        total = weights.sum(1)
        mean, second, sine = (
            weights @ x / total for x in (squares, squares**2, np.sin(angles) ** 2)
        )
        centre = self.embedded(centres)
        if self._is_rotation:
            across = (centres @ np.cross(np.eye(3), [0, 0, 1])).reshape(-1, 9)
        else:
            across = rng.normal(size=centre.shape)
            across -= centre * (across * centre).sum(1, keepdims=True)
        return {
            "centre": centre,
            "width": widths,
            "log_constant": np.log(total) + self.manifold.log_volume,
            "mean": mean,
            "sd": np.sqrt(second - mean**2),
            "across": unit(across) / np.sqrt(sine / dimension)[:, None],
        }

    def _squares(self, x, numbers):
        return ((self.embedded(x)[..., None, :] - numbers["centre"]) ** 2).sum(-1)

    def log_density(self, x, numbers):
        return -self._squares(x, numbers) / (2 * numbers["width"] ** 2) - numbers["log_constant"]

    def scores(self, x, numbers):
        radial = (self._squares(x, numbers) - numbers["mean"]) / numbers["sd"]
        return np.stack([radial, self.embedded(x) @ numbers["across"].T], -1)


@dataclasses.dataclass(frozen=True)
class Subspace:
    """The span of normal vectors. Whitened, it is uniform, and its projector's diagonal is beta."""

    manifold: Any

    def dispersed(self, rng, count):
        return np.linalg.qr(rng.normal(size=(count, *self.manifold.shape)))[0]

    def embedded(self, x):
        return (x @ x.mT).reshape(len(x), -1)

    def draw(self, rng, centres, widths):
        inside, n = centres @ centres.mT, self.manifold.n
        # The tails are heavy, so a law is diffuse unless its width is small.
        inverse = inside + (np.eye(n) - inside) / np.maximum(widths, 0.2)[:, None, None]
        return {"inverse": inverse, "log_determinant": np.linalg.slogdet(inverse)[1]}

    def log_density(self, x, numbers):
        (n, p), y = self.manifold.shape, numbers["inverse"] @ x[..., None, :, :]
        gram = x.__array_namespace__().linalg.slogdet(y.mT @ y)[1]
        return p * numbers["log_determinant"] - n / 2 * gram - self.manifold.log_volume

    def scores(self, x, numbers):
        (n, p), y = self.manifold.shape, numbers["inverse"] @ x[..., None, :, :]
        law = stats.beta(p / 2, (n - p) / 2)
        return ((np.linalg.qr(y)[0] ** 2).sum(-1) - law.mean()) / law.std()


@dataclasses.dataclass(frozen=True)
class Frame:
    """Two columns in four dimensions. Given the first, the second is on a two-sphere."""

    manifold = gmc.Stiefel(4, 2)
    _first = Round(gmc.Sphere(4))

    def dispersed(self, rng, count):
        return stats.ortho_group.rvs(4, count, rng).reshape(count, 4, 4)[..., :2]

    def embedded(self, x):
        return x.reshape(len(x), -1)

    def draw(self, rng, centres, widths):
        pull = centres[..., 1] / widths[:, None] ** 2
        return self._first.draw(rng, centres[..., 0], widths) | {"pull": pull}

    def _second(self, x, numbers):
        """Its concentration κ, and κ (1 − cos θ), which is a truncated exponential."""
        xp, first, second = x.__array_namespace__(), x[..., None, :, 0], x[..., None, :, 1]
        pull = numbers["pull"] - first * (first * numbers["pull"]).sum(-1, keepdims=True)
        size = xp.sqrt((pull**2).sum(-1))
        return size, size * ((second - pull / size[..., None]) ** 2).sum(-1) / 2

    def log_density(self, x, numbers):
        xp, (size, drop) = x.__array_namespace__(), self._second(x, numbers)
        second = xp.log(2 * size / -xp.expm1(-2 * size)) - drop
        to_frames = self._first.manifold.log_volume - self.manifold.log_volume
        return self._first.log_density(x[..., 0], numbers) + second + to_frames

    def scores(self, x, numbers):
        size, drop = self._second(x, numbers)
        second = (np.expm1(-drop) / np.expm1(-2 * size) - 0.5) * 12**0.5
        return np.concatenate([self._first.scores(x[..., 0], numbers), second[..., None]], -1)


class Walled(Flat):
    """Each of the normal numbers is above a bound of its own."""

    def draw(self, rng, centres, widths):
        lows = rng.uniform(-2, 1, (len(widths), self.size))
        return super().draw(rng, centres, widths) | {"low": lows, "mass": stats.norm.sf(lows)}

    def margins(self, x, numbers):
        return self.whitened(x, numbers)[0] - numbers["low"]

    def log_density(self, x, numbers):
        masses = x.__array_namespace__().log(numbers["mass"]).sum(-1)
        return super().log_density(x, numbers) - masses

    def inside(self, numbers):
        z = np.maximum(numbers["low"] + 0.5, 0)
        return numbers["centre"] + np.linalg.solve(numbers["inverse"], z[..., None])[..., 0]

    def scores(self, x, numbers):
        uniform = stats.norm.sf(self.whitened(x, numbers)[0]) / numbers["mass"]
        return np.concatenate([uniform - 0.5, np.abs(2 * uniform - 1) - 0.5], -1) * 12**0.5

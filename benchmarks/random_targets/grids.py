"""Posteriors of two dimensions, whose moments and basins come from a fine grid."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmc_jax as gmc
from benchmarks.random_targets.target import (
    FINDABLE,
    MATTERS,
    Family,
    Target,
    constant,
    log_uniform,
    rounded,
)

_ANGLES, _ROWS = 128, 400
_OBSERVED = 24


def _midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


class Grid(NamedTuple):
    """Its columns are the values of an angle."""

    position: dict
    log_areas: np.ndarray
    is_dispersed: np.ndarray  # where climbs start
    read: Callable  # from a position to its row, as a number from 0 to 1, and its angle

    @staticmethod
    def of(low, high, place, read, reach=np.inf):
        rows, angles = np.meshgrid(
            _midpoints(low, high, _ROWS), _midpoints(-np.pi, np.pi, _ANGLES), indexing="ij"
        )

        def scaled(position):
            row, angle = read(position)
            return (row - low) / (high - low), angle

        area = np.log((high - low) / _ROWS * 2 * np.pi / _ANGLES)
        return Grid(place(rows, angles), area, np.abs(rows) < reach, scaled)


def _summits(values):
    """For each cell, the one at which a walk to ever higher neighbours ends."""
    cells = np.arange(values.size).reshape(values.shape)
    padded = np.pad(cells, [(1, 1), (0, 0)], "edge")
    around = np.array([np.roll(padded, k, 1)[i : i + _ROWS] for i in range(3) for k in (-1, 0, 1)])
    ends = np.take_along_axis(around, values.ravel()[around].argmax(0)[None], 0).ravel()
    for _ in range(12):
        ends = ends[ends]
    return ends


def on_a_grid(loglikelihood, manifold, grid, draw_numbers, has_rivals=True):
    def logdensity(position, numbers):
        return loglikelihood(position, numbers) + numbers["constant"]

    @jax.jit
    def on_all(position, numbers):
        return jax.vmap(jax.vmap(loglikelihood, (0, None)), (0, None))(position, numbers)

    def draw(rng):
        numbers = rounded(draw_numbers(rng) | {"constant": constant(rng)})
        with jax.enable_x64(True):
            values = np.asarray(on_all(grid.position, numbers))
        total, summits = special.logsumexp(values), _summits(values)
        weights = np.exp(values - total).ravel()
        masses = np.bincount(summits, weights)
        drawn = np.bincount(summits, grid.is_dispersed.ravel()) / grid.is_dispersed.sum()
        tops = np.flatnonzero(masses > MATTERS)
        if has_rivals and drawn[tops].min() < FINDABLE:
            return None
        heaviest = np.unravel_index(masses.argmax(), values.shape)
        middle = grid.read(jax.tree.map(lambda x: x[heaviest], grid.position))

        def statistics(position):
            """Waves of several lengths about the heaviest peak, which are bounded."""
            row, angle = (x - y for x, y in zip(grid.read(position), middle, strict=True))
            phases = np.stack([3 * row, 12 * row, 48 * row, angle, 3 * angle, 12 * row + angle], -1)
            return np.concatenate([np.sin(phases), np.cos(phases)], -1)

        table = statistics(grid.position).reshape(len(weights), -1)
        means = weights @ table
        cells = zip(
            *np.unravel_index(tops if has_rivals else [masses.argmax()], values.shape), strict=True
        )
        return Target(
            numbers,
            statistics,
            means,
            np.sqrt(weights @ (table - means) ** 2),
            float(total + grid.log_areas + numbers["constant"]),
            [jax.tree.map(lambda x, cell=cell: x[cell], grid.position) for cell in cells],
        )

    return Family(logdensity, manifold, draw, has_rivals=has_rivals)


def _wave(position, numbers):
    return jnp.cos(2 * np.pi * position["frequency"] * numbers["times"] + position["phase"])


def tone(has_aliases):
    """A frequency and a phase. Times that are nearly whole numbers give it an alias."""
    low, high = 0.3, 0.7

    def draw_numbers(rng):
        span = rng.uniform(3, 8)
        times = rng.uniform(-span, span, _OBSERVED)
        if has_aliases:
            times = times.round() + rng.normal(0, log_uniform(rng, 0.003, 0.05), _OBSERVED)
        noise, frequency = rng.uniform(0.4, 1.2), rng.uniform(low + 0.03, high - 0.03)
        signal = np.cos(2 * np.pi * frequency * times + rng.uniform(-np.pi, np.pi))
        return {"times": times, "seen": signal + rng.normal(0, noise, _OBSERVED), "noise": noise}

    def loglikelihood(position, numbers):
        return -(((numbers["seen"] - _wave(position, numbers)) / numbers["noise"]) ** 2).sum() / 2

    grid = Grid.of(
        low,
        high,
        lambda row, angle: {"frequency": row, "phase": angle},
        lambda x: (x["frequency"], x["phase"]),
    )
    manifold = {"frequency": gmc.Interval(low, high), "phase": gmc.Circle()}
    return on_a_grid(loglikelihood, manifold, grid, draw_numbers)


def lines():
    """One line, with errors of Student's law, through points that lie along two."""

    def draw_numbers(rng):
        angles, offsets = rng.uniform(-np.pi, np.pi, 2), rng.uniform(0.3, 1.5, 2)
        which, noise = np.arange(_OBSERVED // 2) % 2, rng.uniform(0.15, 0.4)
        along, across = rng.normal(size=(2, len(which)))
        points = np.exp(1j * angles[which]) * (offsets[which] + noise * across + 1j * along)
        return {"x": points.real, "y": points.imag, "noise": noise}

    def loglikelihood(position, numbers):
        angle, offset = position["angle"], position["offset"]
        misses = numbers["x"] * jnp.cos(angle) + numbers["y"] * jnp.sin(angle) - offset
        return -jnp.log1p((misses / numbers["noise"]) ** 2 / 2).sum() - (offset - 0.5) ** 2

    grid = Grid.of(
        -4,
        5,
        lambda row, angle: {"offset": row, "angle": angle},
        lambda x: (x["offset"], x["angle"]),
        reach=2,
    )
    manifold = {"offset": gmc.Euclidean(), "angle": gmc.Circle()}
    return on_a_grid(loglikelihood, manifold, grid, draw_numbers)


def diffuse_direction():
    """A Fisher-Bingham law that covers the sphere. Height and longitude have its own measure."""

    def draw_numbers(rng):
        size = log_uniform(rng, 0.1, 1.5)
        return {"vector": size * rng.normal(size=3), "matrix": size * rng.normal(size=(3, 3))}

    def loglikelihood(position, numbers):
        return position["x"] @ (numbers["vector"] + numbers["matrix"] @ position["x"])

    def place(height, angle):
        radius = np.sqrt(1 - height**2)
        return {"x": np.stack([radius * np.cos(angle), radius * np.sin(angle), height], -1)}

    def read(position):
        x = position["x"]
        return x[..., 2], np.arctan2(x[..., 1], x[..., 0])

    grid = Grid.of(-1, 1, place, read)
    return on_a_grid(loglikelihood, {"x": gmc.Sphere(3)}, grid, draw_numbers, has_rivals=False)

"""Fitting a funnel's map, and the root of the coordinates that it gives."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import copies, finite_rows
from gmc_jax.common.linalg import matrix_function
from gmc_jax.common.trees import take
from gmc_jax.fit.chart import turning
from gmc_jax.fit.conditional import ConditionalFit, widths
from gmc_jax.fit.hubs import Hubs
from gmc_jax.fit.root import refit_root
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.funnel import HUBS_PER_CHILD, FunnelMap
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.turning import TurningMetric

# A hub leaves a direction alone if one sd of it changes the curvature there by under this share.
_UNTOUCHED = 0.01
# A child follows a hub if two sd of that change the log of its curvature by this much.
_LINKED = 0.2
# Curvature is measured over this many sd, and along so many random directions.
_DIFFERENCE, _DIRECTIONS = 0.3, 4
# The fit also sees so many rounds of so many extrapolated points, whose hubs lie up to this much
# further out. A point counts if its log density is less than this below the draws'.
_ROUNDS, _EXTRAPOLATED, _FURTHER, _PLAUSIBLE = 4, 256, 4.0, 15.0


class _Density:
    """The density in the chart w about the hubs' anchors."""

    def __init__(self, hubs: Hubs, probe: Probe) -> None:
        self._hubs, self._probe = hubs, probe
        self._plain = self.chart(None)

    def chart(self, funnel: FunnelMap | None) -> Chart:
        whole, dtype = (
            Chart(self._hubs.generators, self._hubs.anchors, funnel),
            self._hubs.draws.value.dtype,
        )
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, whole)

    def read(self, points: Point) -> list[np.ndarray]:
        return _coordinates_and_forces(self._plain, self._hubs.members, points)

    def at(self, w: np.ndarray) -> Point:
        hubs, anchors = self._hubs, self._plain.anchors
        blocks = list(copies(take(hubs.draws.coordinates, -1), len(w)))
        moved = hubs.generators.points_at(anchors, w.astype(hubs.draws.value.dtype))
        for i, points in zip(hubs.members, moved, strict=True):
            blocks[i] = points
        return self._probe(tuple(blocks))

    def curvature(self, centres: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian of −log π at each centre, times each direction."""
        w = centres[:, None, None] + _DIFFERENCE * np.stack([directions, -directions])
        forces = self.read(self.at(w.reshape(-1, w.shape[-1])))[1].reshape(w.shape)
        return (forces[:, 1] - forces[:, 0]) / (2 * _DIFFERENCE)


def _wide_end(hubs: Hubs, w: Any, forces: Any) -> tuple[Any, Any, Any]:
    """A centre, its widths, and a step for each entry. In the neck curvature drowns in rounding."""
    is_wide = hubs.draws.value <= np.quantile(hubs.draws.value, 0.25)
    units = np.minimum(w.std(0), 1 / np.median(np.abs(forces[is_wide]), 0))
    return w[is_wide].mean(0), units, np.diag(w.std(0))


def changes_curvature(hubs: Hubs, probe: Probe) -> bool:
    """A ridge or a corner ties forces to places as a funnel does, but changes no curvature."""
    density = _Density(hubs, probe)
    wide_end = _wide_end(hubs, *density.read(hubs.draws))
    effects = _true_hubs(density, hubs.indices, *wide_end, np.random.default_rng(0))[1]
    return bool((effects > _LINKED).any())


def blank_chart(hubs: Hubs, probe: Probe) -> TurningMetric:
    """With the shapes that `fit_chart` will give."""
    funnel = FunnelMap.identity(hubs.generators.size, hubs.draws.value.dtype)
    return turning(_Density(hubs, probe).chart(funnel), PlainRoot(funnel.basis), funnel.basis.dtype)


def fit_chart(hubs: Hubs, probe: Probe) -> TurningMetric:
    density, size, rng = _Density(hubs, probe), hubs.generators.size, np.random.default_rng(0)
    w, forces = density.read(hubs.draws)
    centre, units, reach = _wide_end(hubs, w, forces)
    indices, effects = _true_hubs(density, hubs.indices, centre, units, reach, rng)
    links = np.argsort(-effects, axis=1)[:, :HUBS_PER_CHILD]
    rows, is_linked = np.eye(size), np.take_along_axis(effects, links, 1) > _LINKED
    if len(indices) <= HUBS_PER_CHILD:
        rows, is_linked = _children_basis(density, indices, centre, units, reach), is_linked | True
    padding = ((0, 0), (0, HUBS_PER_CHILD - links.shape[1]))
    links, is_linked[indices], basis = indices[links], False, np.linalg.inv(rows)

    def of_children(w: Any, forces: Any) -> tuple[Any, Any, Any]:
        return w @ rows.T, forces @ basis, w[:, links] * is_linked

    def funnel_so_far() -> FunnelMap:
        # One shape for any number of hubs, so that a refit compiles nothing.
        law = fit.law._replace(slopes=np.pad(fit.law.slopes, padding))
        padded = np.pad(links, padding, "edge").astype(np.int32)
        return FunnelMap(basis, rows, padded, fit.is_child & is_linked.any(1), law)

    some = slice(None, None, max(1, len(w) // _EXTRAPOLATED))
    fit = ConditionalFit(*of_children(w[some], forces[some]))
    # Chains are slow to enter a neck in which the map is still wrong, so the fit goes ahead.
    starts = w[rng.integers(len(w), size=_EXTRAPOLATED)]
    values = density.at(starts).value
    for _ in range(_ROUNDS):
        points = _further_out(density, funnel_so_far(), starts, values, indices, rng)
        if len(points.value):
            fit.add(*of_children(*density.read(points)))
    fitted = density.chart(funnel_so_far())

    z, forces = _coordinates_and_forces(fitted, hubs.members, hubs.draws)
    middle, pull, dtype = z.mean(0), forces.mean(0), hubs.draws.value.dtype
    root: Any = PlainRoot(np.diag(widths(z, forces)))
    root = refit_root(root, z - middle, forces - pull, np.ones(len(z)), np.zeros(size))
    shift = root.solve(middle[None])[0] + root.transpose(pull[None])[0]
    metric = turning(fitted, PlainRoot(root.factor.astype(dtype)), dtype)
    return dataclasses.replace(metric, shift=np.nan_to_num(shift).astype(dtype))


def _coordinates_and_forces(
    chart: Chart, members: tuple[int, ...], draws: Point
) -> list[np.ndarray]:
    points, gradients = ([x[i] for i in members] for x in (draws.coordinates, draws.gradient))
    place = chart.enter(points)
    return [np.nan_to_num(x.astype(float)) for x in (place.u, chart.force(place, gradients))]


def _true_hubs(
    density: _Density, suspects: Any, centre: Any, units: Any, reach: Any, rng: Any
) -> tuple[Any, Any]:
    """Those whose move changes the others' curvature; and by how much, as (entry, hub).

    Slow chains make other coordinates look like hubs, and a child taken for one is not cured.
    """
    directions = units * rng.choice([-1, 1], (_DIRECTIONS, len(units)))
    directions[:, suspects] = 0
    centres = centre + 2 * np.concatenate([0 * reach[:1], reach[suspects], -reach[suspects]])
    logs = np.log((density.curvature(centres, directions) ** 2).mean(1)) / 2
    effects = (
        np.nan_to_num(np.abs(logs[1:] - logs[0]), posinf=0).reshape(2, len(suspects), -1).max(0)
    )
    effects[:, suspects] = 0
    is_hub = (effects > _LINKED).any(1) | (np.arange(len(suspects)) == 0)
    return suspects[is_hub], effects[is_hub].T


def _further_out(
    density: _Density, funnel: FunnelMap, w: Any, values: Any, hubs: Any, rng: Any
) -> Point:
    """The plausible ones of these points, once their hubs are moved outwards with z held."""
    z = funnel.inverse(w)
    further, own = z.copy(), z[:, hubs]
    is_moved = rng.random(own.shape) < len(hubs) ** -0.5
    further[:, hubs] += is_moved * (own - own.mean(0)) * rng.uniform(0, _FURTHER, own.shape)
    new, log_jacobian = funnel.forward(further)
    points = density.at(new)
    gains = points.value + log_jacobian - values - funnel.log_jacobian(z)
    return take(points, finite_rows(points) & (gains > -_PLAUSIBLE))


def _children_basis(density: _Density, hubs: Any, centre: Any, units: Any, reach: Any) -> Any:
    """V⁻¹, whose rows are the combinations that a hub holds, such as effects less their mean.

    They solve D v = λ H v, where H is the curvature and D its change when the hub moves.
    """
    rest = np.setdiff1d(np.arange(len(centre)), hubs)
    centres = centre + np.concatenate([0 * reach[:1], reach[hubs]])
    matrices = density.curvature(centres, np.diag(units)[rest])[..., rest] * units[rest]
    # Far up a heavy tail the density may overflow.
    hessian, *moved = np.nan_to_num(matrices + matrices.mT, posinf=0, neginf=0) / 2
    changes = [x - hessian for x in moved]
    hessian = matrix_function(lambda x: np.maximum(np.abs(x), 1e-8), hessian)
    free = matrix_function(lambda x: np.abs(x) ** -0.5, hessian)
    changes.sort(key=lambda x: (np.abs(np.linalg.eigvalsh(free @ x @ free)) > _UNTOUCHED).sum())
    found = []
    for change in changes:
        values, vectors = np.linalg.eigh(free.T @ change @ free)
        is_held = np.abs(values) > _UNTOUCHED
        found.append((change @ free @ vectors[:, is_held] / values[is_held]).T)
        free = free @ vectors[:, ~is_held]
    rows = np.eye(len(centre))
    rows[np.ix_(rest, rest)] = np.concatenate([*found, (hessian @ free).T]) / units[rest]
    return rows

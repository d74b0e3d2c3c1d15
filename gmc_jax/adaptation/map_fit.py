"""Fitting a funnel's map, and the root of the coordinates that it gives."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.hubs import Hubs
from gmc_jax.adaptation.joint_fit import refit_root
from gmc_jax.common.anywhere import copies
from gmc_jax.common.linalg import matrix_function
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.maps.funnel import HUBS_PER_CHILD, FunnelMap, Law
from gmc_jax.metrics.mapped import Mapping
from gmc_jax.metrics.roots import PlainRoot

# A hub leaves a direction alone if one sd of it changes the curvature there by under this share.
_UNTOUCHED = 0.01
# Among many hubs, a child follows those whose correlation is this many standard errors.
_LINKED = 2.5
# A child must lower its loss by this many draws' worth. The ridge is for what no draw has seen.
_WORTH_A_CHILD, _RIDGE = 30, 1e-4
_FIT_STEPS, _BATCH = 30, 256


def fit_mapping(hubs: Hubs, probe: Probe) -> tuple[Mapping, int]:
    """Also gives the gradients that it took."""
    size, dtype = hubs.generators.size, hubs.draws.value.dtype
    zeros, identity = np.zeros((size, HUBS_PER_CHILD)), np.eye(size)
    law = Law(zeros[:, 0], zeros, zeros[:, 0], zeros[:, :3])
    funnel = FunnelMap(identity, identity, zeros.astype(np.int32), np.zeros(size, bool), law)

    def mapping(funnel: FunnelMap) -> Mapping:
        whole = Mapping(hubs.members, hubs.generators, hubs.anchors, funnel, identity)
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, whole)

    chart, spent = mapping(funnel), 0
    w, forces = _coordinates_and_forces(chart, hubs.draws)
    rows, links = identity, np.argsort(-hubs.strengths, axis=1)[:, :HUBS_PER_CHILD]
    is_linked = np.take_along_axis(hubs.strengths, links, 1) > _LINKED
    if len(hubs.indices) <= HUBS_PER_CHILD:
        rows, spent = _children_basis(chart, hubs, w, forces, probe)
        is_linked = is_linked | True
    padding = ((0, 0), (0, HUBS_PER_CHILD - links.shape[1]))
    links, is_linked = np.pad(hubs.indices[links], padding, "edge"), np.pad(is_linked, padding)
    is_linked[hubs.indices] = False
    basis = np.linalg.inv(rows)
    u = w @ rows.T
    law, is_child = fit_laws(u, forces @ basis, u[:, links] * is_linked)
    fitted = mapping(
        FunnelMap(basis, rows, links.astype(np.int32), is_child & is_linked.any(1), law)
    )

    z, forces = (x - x.mean(0) for x in _coordinates_and_forces(fitted, hubs.draws))
    root: Any = PlainRoot(np.diag(_widths(z, forces)))
    root = refit_root(root, z, forces, np.ones(len(z)), np.zeros(size))
    return dataclasses.replace(fitted, root=root.factor.astype(dtype)), spent


@jax.jit
def _of_batch(mapping: Mapping, points: Any, gradients: Any) -> Any:
    z = mapping.inverse(points)
    return z, jax.vmap(mapping.force)(z, gradients)


def _coordinates_and_forces(mapping: Mapping, draws: Point) -> list[np.ndarray]:
    count, given = len(draws.value), (mapping.pick(draws.coordinates), mapping.pick(draws.gradient))
    batches = np.arange(count + -count % _BATCH).reshape(-1, _BATCH) % count
    parts = [_of_batch(mapping, *take(given, picks)) for picks in batches]
    return [
        np.nan_to_num(np.concatenate(x)[:count].astype(float)) for x in zip(*parts, strict=True)
    ]


def _widths(values: np.ndarray, forces: np.ndarray) -> np.ndarray:
    spread, pull = (np.median(np.abs(x - np.median(x, 0)), 0) for x in (values, forces))
    return np.sqrt(np.where(spread * pull > 0, spread / pull, 1))


def _children_basis(
    chart: Mapping, hubs: Hubs, w: Any, forces: Any, probe: Probe
) -> tuple[Any, int]:
    """V⁻¹, whose rows are the combinations that a hub holds, such as effects less their mean.

    They solve D v = λ H v, where H is the curvature and D its change when the hub moves.
    """
    size, generators = w.shape[1], hubs.generators
    rest = np.setdiff1d(np.arange(size), hubs.indices)
    units = np.minimum(w.std(0), 1 / np.median(np.abs(forces), 0))[rest]
    steps = 0.1 * units[:, None] * np.eye(size)[rest]

    def curvature(centre: np.ndarray) -> np.ndarray:
        moves = (centre + np.concatenate([steps, -steps])).astype(chart.root.dtype)
        blocks = list(copies(take(hubs.draws.coordinates, -1), len(moves)))
        moved = generators.move(
            copies(chart.anchors, 1),
            [blocks[i] * 0 + x[0] for i, x in zip(hubs.members, chart.anchors, strict=True)],
            moves,
        )[0]
        for i, points in zip(hubs.members, moved, strict=True):
            blocks[i] = points
        ahead, behind = np.split(
            _coordinates_and_forces(chart, probe(tuple(blocks)))[1][:, rest], 2
        )
        matrix = (behind - ahead) * units / 0.2
        return (matrix + matrix.T) / 2

    centre = w.mean(0)
    hessian = curvature(centre)
    changes = [curvature(centre + w[:, k].std() * np.eye(size)[k]) - hessian for k in hubs.indices]
    hessian = matrix_function(lambda x: np.maximum(np.abs(x), 1e-8), hessian)
    free = matrix_function(lambda x: np.abs(x) ** -0.5, hessian)
    changes.sort(key=lambda x: (np.abs(np.linalg.eigvalsh(free @ x @ free)) > _UNTOUCHED).sum())
    found = []
    for change in changes:
        values, vectors = np.linalg.eigh(free.T @ change @ free)
        is_held = np.abs(values) > _UNTOUCHED
        found.append((change @ free @ vectors[:, is_held] / values[is_held]).T)
        free = free @ vectors[:, ~is_held]
    rows = np.eye(size)
    rows[np.ix_(rest, rest)] = np.concatenate([*found, (hessian @ free).T]) / units
    return rows, 2 * len(rest) * (1 + len(changes))


def fit_laws(values: Any, forces: Any, hubs: Any) -> tuple[Law, Any]:
    """Each child's law, and whether it is any use, from (draw, child) and (draw, child, hub).

    For a normal child s g + z is zero everywhere, so the fit holds in a neck that no draw has seen.
    """
    count, unit, middle = len(values), _widths(values, forces), np.median(values, 0)
    u, g = (values - middle) / unit, forces * unit
    mean, spread = hubs.mean(0), np.where(hubs.std(0) > 0, hubs.std(0), 1)
    a = (hubs - mean) / spread
    inputs = np.concatenate([np.ones_like(a[..., :1]), a], -1)

    def unpack(x: Any) -> Law:
        return Law(x[:, 0], x[:, 1:-4], x[:, -4], x[:, -3:])

    def residuals(x: Any) -> tuple[Any, Any]:
        centre, log_width, share = unpack(x).at(a)
        width, between = np.exp(log_width), np.sqrt(share * (1 - share))
        pull, z = width * g, (u - centre) / width
        # The derivatives of the centre in t, and of the residual in t and the cap.
        lead = share * (1 - share) * (x[:, -2] - x[:, -3]) + x[:, -1] * between * (0.5 - share)
        in_t, in_cap = (
            (z - pull) * share / 2 - lead / width,
            (z - pull) * (1 - share) / 2 + lead / width,
        )
        columns = [in_cap, *(-weight / width for weight in (1 - share, share, between))]
        return pull + z, np.concatenate([in_t[..., None] * inputs, np.stack(columns, -1)], -1)

    def solve(design: Any, wanted: Any, damping: Any, pull: Any = 0) -> Any:
        design, identity = design.transpose(1, 2, 0), np.eye(design.shape[-1])
        gram = np.nan_to_num(design @ design.mT / count, posinf=0, neginf=0)
        gram = gram + (_RIDGE + damping * gram.diagonal(0, 1, 2))[..., None] * identity
        return np.linalg.solve(gram, design @ wanted.T[..., None] / count + pull)[..., 0]

    # The mean log of a squared normal number is 1.27 under that of its variance.
    line = solve(inputs, np.log(g**2 + 1e-12) + 1.27, 0)
    lowest = np.quantile((inputs * line).sum(-1), 0.05, axis=0)
    first = x = np.concatenate([line, lowest[:, None] - 1, np.zeros((len(line), 3))], 1)

    def loss_of(x: Any, errors: Any) -> Any:
        return np.nan_to_num((errors**2).mean(0), nan=np.inf) + _RIDGE * ((x - first) ** 2).sum(1)

    (errors, slopes), damping = residuals(x), np.full((len(x), 1), 0.01)
    for _ in range(_FIT_STEPS):
        tried = x - solve(slopes, errors, damping, _RIDGE * (x - first)[..., None])
        new_errors, new_slopes = residuals(tried)
        gains = (loss_of(tried, new_errors) < loss_of(x, errors))[:, None]
        x, damping = (
            np.where(gains, tried, x),
            np.clip(damping * np.where(gains, 0.2, 8), 1e-9, 1e9),
        )
        errors, slopes = np.where(gains.T, new_errors, errors), np.where(gains, new_slopes, slopes)

    loss = (errors**2).mean(0)
    unmapped = 2 * (u.std(0) * g.std(0) + ((u - u.mean(0)) * g).mean(0))
    law, slopes = unpack(x), unpack(x).slopes / spread
    level = law.level - (slopes * mean).sum(1) - 2 * np.log(unit)
    centres = law.centres * unit[:, None] + middle[:, None] * [1, 1, 0]
    is_child = unmapped - loss > _WORTH_A_CHILD / count * loss
    return Law(level, slopes, law.cap - 2 * np.log(unit), centres), is_child

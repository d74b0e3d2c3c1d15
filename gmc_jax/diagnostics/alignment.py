"""Giving a frame's columns, or a mixture's components, one sign and one order in all draws.

The sign of a complex column is its phase.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.power import Power
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.unitary import ComplexSphere, SpecialUnitary

# The frame that all draws are matched to is found in so many rounds, from about so many draws.
_ROUNDS, _REFERENCE_DRAWS = 3, 2**12
Parameters = dict[str, Parameter]


class Alignment(NamedTuple):
    name: str
    permute_with: tuple[str, ...] = ()
    flip_with: tuple[str, ...] = ()
    rotate: bool = False
    labels: bool = False  # reorder the points along the leading axis
    columns: bool = True  # flip and reorder the columns of each point
    reorder: bool = True  # False leaves the columns in their order

    def __str__(self) -> str:
        options = [f"{k}={list(v)}" for k, v in zip(self._fields[1:3], self[1:3], strict=True) if v]
        options += ["rotate=True"] * self.rotate
        options += ["labels=True"] * self.labels + ["reorder=False"] * (not self.reorder)
        return f"align({', '.join([repr(self.name), *options])})"


def as_frames(parameter: Parameter) -> np.ndarray:
    """The draws with two trailing axes; a vector is one column."""
    draws = parameter.draws
    is_vector = isinstance(parameter.base, Sphere | ComplexSphere) or draws.ndim == 3
    return draws[..., None] if is_vector else draws


def is_proper(parameter: Parameter) -> bool:
    return isinstance(parameter.base, SpecialOrthogonal | SpecialUnitary)


def signs_of(values: np.ndarray) -> np.ndarray:
    return np.sign(values) + (values == 0)


def _matching(scores: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Permutation matrices, greedily, the best pair first; and the pair that was left to last."""
    size = scores.shape[-1]
    left = scores.reshape(-1, size, size).astype(float)
    matched, each = np.zeros(left.shape, scores.dtype), np.arange(len(left))
    for _ in range(size):
        row, column = np.divmod(left.reshape(len(left), -1).argmax(1), size)
        matched[each, row, column] = 1
        left[each, row], left[each, :, column] = -np.inf, -np.inf
    return matched, (each, row, column)


def _signed_permutation(overlap: np.ndarray, *, proper: bool, reorder: bool) -> np.ndarray:
    is_allowed = reorder | np.eye(overlap.shape[-1], dtype=bool)
    matched, last = _matching(np.where(is_allowed, np.abs(overlap), -1))
    matched = matched * signs_of(overlap.reshape(matched.shape))
    if proper:
        matched[last] *= signs_of(np.linalg.det(matched)).conj()
    return matched.reshape(overlap.shape)


def _procrustes(overlap: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(overlap)
    return left @ right


def find_transforms(
    parameter: Parameter, *, rotate: bool, reorder: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, the matrix that aligns it from the right, and the nearest reordering."""
    frames, proper = as_frames(parameter), is_proper(parameter)

    def matched(frames: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overlap = frames.conj().mT @ reference
        reordering = _signed_permutation(overlap, proper=proper, reorder=reorder)
        return _procrustes(overlap) if rotate else reordering, reordering

    step = max(frames.shape[0] * frames.shape[1] // _REFERENCE_DRAWS, 1)
    few, reference = frames[:, ::step], frames[0, -1]
    for _ in range(_ROUNDS - 1):
        reference = (few @ matched(few, reference)[0]).mean((0, 1))
    transform, reordering = matched(frames, reference)
    if not proper:
        # A convention, so that two runs agree: each column's largest entry is positive.
        reference = (few @ transform[:, ::step]).mean((0, 1))
        largest = np.take_along_axis(reference, np.abs(reference).argmax(-2)[..., None, :], -2)
        transform = transform * signs_of(largest).conj()
    return transform, np.abs(reordering).round()


def read_names(label: str, names: str | Sequence[str], parameters: Parameters) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) else tuple(names)
    for name in listed:
        if name not in parameters:
            raise ValueError(f"{label} names {name!r}, which is not in {list(parameters)}.")
    return listed


def _follow(linked: Parameter, transform: np.ndarray, leader: str) -> np.ndarray:
    draws, size = linked.draws, transform.shape[-1]
    if np.iscomplexobj(transform) and not np.iscomplexobj(draws):
        raise ValueError(f"{linked.name!r} is real, so it cannot follow the phases of {leader!r}.")
    if transform.ndim > 4 and size == 1 and draws.shape[-1:] == transform.shape[2:-2]:
        signs = transform.reshape(*draws.shape[:2], *[1] * (draws.ndim - 3), -1)
        return draws * signs
    if transform.ndim > 4 or (size > 1 and draws.shape[2:][-1:] != (size,)):
        raise ValueError(
            f"{linked.name!r} has shape {draws.shape[2:]}, but to follow {leader!r} its last axis "
            "must have one entry for each column."
        )
    return (draws.reshape(*draws.shape[:2], -1, size) @ transform).reshape(draws.shape)


def align(parameters: Parameters, plan: Alignment) -> Parameters:
    if parameters[plan.name].draws.ndim < 3:
        raise ValueError(f"align needs a vector or a matrix, but {plan.name!r} is a scalar.")
    if plan.labels:
        parameters, plan = _align_labels(parameters, plan), plan._replace(permute_with=())
    return _align_columns(parameters, plan) if plan.columns else parameters


def with_draws(parameters: Parameters, changed: dict[str, np.ndarray]) -> Parameters:
    return parameters | {name: parameters[name]._replace(draws=x) for name, x in changed.items()}


def _align_columns(parameters: Parameters, plan: Alignment) -> Parameters:
    name, permuted, flipped, rotate = plan[:4]
    leader, frames = parameters[name], as_frames(parameters[name])
    if rotate and frames.shape[-1] == frames.shape[-2]:
        raise ValueError(f"{name!r} is square, so removing a rotation would leave nothing of it.")
    transform, reordering = find_transforms(leader, rotate=rotate, reorder=plan.reorder)
    may_sort = plan.reorder and transform.ndim == 4 and not is_proper(leader)
    if permuted and may_sort:
        first = _follow(parameters[permuted[0]], reordering, name)
        order = np.argsort(-first.reshape(-1, transform.shape[-1]).mean(0), kind="stable")
        transform, reordering = transform[..., order], reordering[..., order]
    changed = {other: _follow(parameters[other], reordering, name) for other in permuted}
    changed |= {other: _follow(parameters[other], transform, name) for other in flipped}
    return with_draws(
        parameters, changed | {name: (frames @ transform).reshape(leader.draws.shape)}
    )


def _label_axis(follower: Parameter, count: int, leader: str) -> int:
    shape = follower.draws.shape[2:]
    if shape[-1:] == (count,) and not (isinstance(follower.manifold, Power) and shape[0] == count):
        return follower.draws.ndim - 1
    if shape[:1] != (count,):
        raise ValueError(
            f"{follower.name!r} has shape {shape}, but to follow {leader!r} its first or last axis "
            f"must have one entry for each of the {count} components."
        )
    return 2


def _align_labels(parameters: Parameters, plan: Alignment) -> Parameters:
    leader = parameters[plan.name]
    count, features = leader.draws.shape[2], leader.draws
    if isinstance(leader.base, Circle):
        features = np.stack([np.cos(features), np.sin(features)], -1)
    features = features.reshape(*features.shape[:3], -1).astype(np.result_type(features, float))
    followers = (*plan.permute_with, *plan.flip_with)
    axes = {plan.name: 2} | {x: _label_axis(parameters[x], count, plan.name) for x in followers}
    reference = features[0, -1]
    for _ in range(_ROUNDS):
        overlap, squares = features.conj() @ reference.T, np.abs(features) ** 2
        closeness = 2 * (np.abs(overlap) if plan.columns else overlap.real)
        closeness -= (np.abs(reference) ** 2).sum(-1) + squares.sum(-1, keepdims=True)
        matched = _matching(closeness)[0].reshape(overlap.shape)
        signed = matched * np.sign(overlap) if plan.columns else matched
        reference = (signed.swapaxes(-1, -2) @ features).mean((0, 1))

    def reordered(name: str, order: np.ndarray) -> np.ndarray:
        draws = np.moveaxis(parameters[name].draws, axes[name], 2)
        picks = order.reshape(order.shape + (1,) * (draws.ndim - 3))
        return np.take_along_axis(draws, picks, 2)

    order = matched.argmax(-2)
    if plan.permute_with:
        first = reordered(plan.permute_with[0], order)
        order = order[
            ..., np.argsort(-first.reshape(*order.shape, -1).mean((0, 1, 3)), kind="stable")
        ]
    return with_draws(parameters, {x: np.moveaxis(reordered(x, order), 2, axes[x]) for x in axes})

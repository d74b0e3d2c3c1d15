"""Giving the columns of a frame one sign, one order and, if asked, one rotation in all draws."""

from collections.abc import Sequence

import numpy as np

from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere

_ROUNDS = 3


def as_frames(parameter: Parameter) -> np.ndarray:
    """The draws with two trailing axes; a vector is one column."""
    draws = parameter.draws
    return draws[..., None] if isinstance(parameter.base, Sphere) or draws.ndim == 3 else draws


def _signed_permutation(overlap: np.ndarray, *, proper: bool) -> np.ndarray:
    """Match columns greedily, the clearest pair first, in all draws at once."""
    size = overlap.shape[-1]
    flat = overlap.reshape(-1, size, size)
    score, matched, each = np.abs(flat), np.zeros_like(flat), np.arange(len(flat))
    for _ in range(size):
        row, column = np.divmod(score.reshape(len(flat), -1).argmax(1), size)
        matched[each, row, column] = np.where(flat[each, row, column] < 0, -1, 1)
        score[each, row], score[each, :, column] = -1, -1
    if proper:
        matched[each, row, column] *= np.linalg.det(matched).round()
    return matched.reshape(overlap.shape)


def _procrustes(overlap: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(overlap)
    return left @ right


def find_transforms(parameter: Parameter, *, rotate: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, the matrix that aligns it from the right, and the nearest reordering."""
    frames, proper = as_frames(parameter), isinstance(parameter.base, SpecialOrthogonal)
    reference = frames[0, -1]
    for _ in range(_ROUNDS):
        overlap = frames.swapaxes(-1, -2) @ reference
        reordering = _signed_permutation(overlap, proper=proper)
        transform = _procrustes(overlap) if rotate else reordering
        reference = (frames @ transform).mean((0, 1))
    if not proper:
        # A convention, so that two runs agree: each column's largest entry is positive.
        largest = np.take_along_axis(reference, np.abs(reference).argmax(-2)[..., None, :], -2)
        transform = transform * np.where(largest < 0, -1, 1).astype(transform.dtype)
    return transform, np.abs(reordering)


def _names(label: str, names: str | Sequence[str], parameters: dict[str, Parameter]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    for name in listed:
        if name not in parameters:
            raise ValueError(f"{label} names {name!r}, which is not in {list(parameters)}.")
    return listed


def _follow(linked: Parameter, transform: np.ndarray, leader: str) -> np.ndarray:
    draws, size = linked.draws, transform.shape[-1]
    if transform.ndim > 4 and size == 1 and draws.shape[-1:] == transform.shape[2:-2]:
        signs = transform.reshape(*draws.shape[:2], *[1] * (draws.ndim - 3), -1)
        return draws * signs
    if transform.ndim > 4 or (size > 1 and draws.shape[2:][-1:] != (size,)):
        raise ValueError(
            f"{linked.name!r} has shape {draws.shape[2:]}, but to follow {leader!r} its last axis "
            "must have one entry for each column."
        )
    return (draws.reshape(*draws.shape[:2], -1, size) @ transform).reshape(draws.shape)


def align(
    parameters: dict[str, Parameter],
    name: str,
    permute_with: str | Sequence[str],
    flip_with: str | Sequence[str],
    rotate: bool,
) -> dict[str, np.ndarray]:
    """The new draws of the parameters that change."""
    leader = parameters[_names("align", name, parameters)[0]]
    permuted = _names("permute_with", permute_with, parameters)
    flipped = _names("flip_with", flip_with, parameters)
    if leader.draws.ndim < 3:
        raise ValueError(f"align needs a vector or a matrix, but {name!r} is a scalar.")
    frames = as_frames(leader)
    if rotate and frames.shape[-1] == frames.shape[-2]:
        raise ValueError(f"{name!r} is square, so removing a rotation would leave nothing of it.")
    transform, reordering = find_transforms(leader, rotate=rotate)
    if permuted and transform.ndim == 4 and not isinstance(leader.base, SpecialOrthogonal):
        first = _follow(parameters[permuted[0]], reordering, name)
        order = np.argsort(-first.reshape(-1, transform.shape[-1]).mean(0), kind="stable")
        transform, reordering = transform[..., order], reordering[..., order]
    changed = {other: _follow(parameters[other], reordering, name) for other in permuted}
    changed |= {other: _follow(parameters[other], transform, name) for other in flipped}
    return changed | {name: (frames @ transform).reshape(leader.draws.shape)}

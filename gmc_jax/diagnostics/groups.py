"""Aligning draws under symmetries that the user gives as functions of a position."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gmc_jax.common.trees import Tree, named_leaves, take
from gmc_jax.common.xla import full_precision
from gmc_jax.manifolds.circle import Circle, wrap
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import Quaternion, with_one_sign

Symmetry = Callable[[Tree], Tree]
_LARGEST_GROUP, _ROUNDS = 1024, 2
# Two images of a draw are one if they differ by less than this share of its size.
_SAME = 1e-3


@full_precision()
def _apply(symmetry: Symmetry, positions: Tree) -> Tree:
    """To a stack of positions. A function written in NumPy is called on each in turn."""
    try:
        images = jax.vmap(symmetry)(positions)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError):
        count = len(jax.tree.leaves(positions)[0])
        each = [symmetry(jax.tree.map(np.array, take(positions, i))) for i in range(count)]
        images = jax.tree.map(lambda *x: np.stack(x), *each)
    shapes = [{k: x.shape[1:] for k, x in named_leaves(t).items()} for t in (images, positions)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"A symmetry must give a whole position, {shapes[1]}, but one gave {shapes[0]}."
        )
    return jax.tree.unflatten(
        jax.tree.structure(positions), map(np.asarray, jax.tree.leaves(images))
    )


def _gaps(base: Any, reference: np.ndarray, points: np.ndarray) -> np.ndarray:
    if isinstance(base, Circle | Grassmann | Quaternion):
        return base._displacement(reference, points)
    return points - reference


def _words(
    symmetries: Sequence[Symmetry], position: Tree, bases: list[Any]
) -> list[tuple[int, ...]]:
    """The group that the symmetries generate, each element as a sequence of them."""
    words: list[tuple[int, ...]] = [()]
    images, done = position, 0
    while done < len(words):
        newest, sources, done = take(images, slice(done, None)), words[done:], len(words)
        for number, symmetry in enumerate(symmetries):
            moved = _apply(symmetry, newest)
            for i, word in enumerate(sources):
                image, is_same = take(moved, slice(i, i + 1)), np.True_
                for base, x, seen in zip(
                    bases, *map(jax.tree.leaves, (image, images)), strict=True
                ):
                    gaps = np.abs(_gaps(base, x, seen)).reshape(len(seen), -1).max(1)
                    is_same = is_same & (gaps <= _SAME * np.abs(x).max())
                if not is_same.any():
                    words.append((*word, number))
                    images = jax.tree.map(lambda *x: np.concatenate(x), images, image)
            if len(words) > _LARGEST_GROUP:
                raise ValueError(
                    f"The symmetries combine into more than {_LARGEST_GROUP} maps. They must "
                    "generate a finite group: check that each, repeated, comes back to the start."
                )
    return words


def align_by_group(
    draws: Tree, name: str, bases: list[Any], symmetries: Sequence[Symmetry]
) -> Tree:
    """Each draw goes to the image whose parameter `name` is nearest to the others'."""
    if callable(symmetries) or not all(map(callable, symmetries)):
        raise TypeError(f"symmetries must be a list of functions, but it is {symmetries!r}.")
    flat = jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:]), draws)
    index = list(named_leaves(flat)).index(name)
    base, words = bases[index], _words(symmetries, take(flat, slice(-1, None)), bases)
    reference = jax.tree.leaves(flat)[index][-1:]
    for _ in range(_ROUNDS):
        best, least = flat, np.full(len(jax.tree.leaves(flat)[0]), np.inf)
        for word in words:
            image = flat
            for number in word:
                image = _apply(symmetries[number], image)
            gaps = _gaps(base, reference, jax.tree.leaves(image)[index])
            distances = (gaps.reshape(len(gaps), -1) ** 2).sum(1)
            best = jax.tree.map(
                lambda new, old, d=distances < least: np.where(d, new.T, old.T).T, image, best
            )
            least = np.fmin(distances, least)
        reference = reference + _gaps(base, reference, jax.tree.leaves(best)[index]).mean(0)
    leaves, structure = jax.tree.flatten(
        jax.tree.map(lambda new, old: new.reshape(old.shape), best, draws)
    )
    return jax.tree.unflatten(structure, map(_canonical, bases, leaves))


def _canonical(base: Any, draws: np.ndarray) -> np.ndarray:
    if isinstance(base, Quaternion):
        return with_one_sign(draws)
    return wrap(draws) if isinstance(base, Circle) else draws

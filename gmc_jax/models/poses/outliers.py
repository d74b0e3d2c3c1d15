"""Loop closures that may be false, and a start that believes only the true ones.

A least-squares fit bends a long path to suit a false closure, which then shows no misfit of its
own. So closures are taken in by degrees, each judged against what the others predict of it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.manifolds.poses import split_pose
from gmc_jax.models.poses.edges import Edges
from gmc_jax.models.poses.fit import least_squares
from gmc_jax.models.poses.start import rival_starts

_MOST_ROUNDS = 40
# So many closures that were left out are tried, each against up to so many others. A rival is kept
# if its log density is less than this below the best's.
_RIVALS, _CONTRADICTIONS, _RIVAL_DEPTH = 4, 2, 20


class Closures(NamedTuple):
    """A false closure's turn is uniform, and so is its shift within `reach`.

    There it pulls on nothing, so it does not fill the sparse Hessian.
    """

    is_closure: Any
    log_odds: Any  # that an edge is true, if it fits exactly
    reach: Any

    def beyond_reach(self, shifts: Any) -> Any:
        """A steep fall, which holds a node that has only closures."""
        return 50 * namespace(shifts).maximum((shifts**2).sum(1) / self.reach**2 - 1, 0) ** 2


def log_likelihood(poses: Any, edges: Edges, closures: Closures | None) -> Any:
    xp, errors = namespace(poses), edges.errors(poses)
    terms = -edges.misfits(errors) / 2
    if closures is not None:
        shifts = errors[:, : edges.steps.shape[-1] - 1]
        either = xp.logaddexp(terms, -closures.log_odds) - closures.beyond_reach(shifts)
        terms = xp.where(closures.is_closure, either, terms)
    return terms.sum()


def robust_starts(edges: Edges, is_closure: np.ndarray, share: float) -> tuple[Closures, Any]:
    """A stack: the best start, and then any rivals."""
    n, size = edges.steps.shape[-1] - 1, edges.roots.shape[-1]
    is_used = _joined(edges, ~is_closure, np.zeros(len(is_closure)))
    poses = rival_starts(edges.only(is_used), 0)[0]
    places, shifts = split_pose(np.concatenate(edges.ends(poses)))[1], split_pose(edges.steps)[1]
    between = np.tile(edges.first > 0, 2)
    longest = np.linalg.norm(shifts[is_closure], axis=1).max(initial=0)
    reach = np.linalg.norm(np.ptp(places[between], axis=0)) + longest or 1.0
    # The sides of cubes with the volumes of that ball and of all rotations.
    ball, turns = (np.pi, 2 * np.pi) if n == 2 else (4 / 3 * np.pi, (8 * np.pi**2) ** (1 / 3))
    sides = np.where(np.arange(size) < n, reach * ball ** (1 / n), turns)
    sharpness = np.eye(size) + edges.roots * sides**2 @ edges.roots.mT / (2 * np.pi)
    log_odds = np.log((1 - share) / share) + np.linalg.slogdet(sharpness)[1] / 2
    closures = Closures(is_closure, log_odds, np.asarray(reach))
    dropped = np.zeros(len(is_used), int)
    for _ in range(_MOST_ROUNDS):
        poses, odds = _fit(edges, is_used, poses)
        odds += closures.log_odds
        # One that is dropped twice stays out, or two that conflict could take turns for ever.
        is_welcome, is_doubted = (
            ~is_used & (odds > 0) & (dropped < 2),
            is_used & is_closure & (odds < 0),
        )
        if is_doubted.any():
            kept = is_used & ~(is_doubted & (odds <= odds[is_doubted].min() / 2))
            kept = _joined(edges, kept, odds)
            if (kept != is_used).any():
                is_used, dropped = kept, dropped + (is_used & ~kept)
                continue
        if not is_welcome.any():
            break
        is_used = is_used | (is_welcome & (odds >= np.median(odds[is_welcome])))
    return closures, np.stack([poses, *_rivals(edges, closures, is_used, poses, odds)])


def _rivals(edges: Edges, closures: Closures, is_used: Any, poses: Any, odds: Any) -> Iterator[Any]:
    """Each believes a closure that was left out, in place of the few that contradict it."""
    left_out, level = np.flatnonzero(~is_used), log_likelihood(poses, edges, closures)
    for k in left_out[np.argsort(-odds[left_out])][:_RIVALS]:
        believed, rival = is_used | (np.arange(len(is_used)) == k), poses
        for _ in range(_CONTRADICTIONS + 1):
            rival, own = _fit(edges, believed, rival)
            own = np.where(believed & closures.is_closure, own + closures.log_odds, np.inf)
            own[k] = np.inf
            if own.min() > 0:
                break
            believed[own.argmin()] = False
            believed = _joined(edges, believed, odds)
        if log_likelihood(rival, edges, closures) > level - _RIVAL_DEPTH:
            yield rival


def _joined(edges: Edges, is_used: np.ndarray, merits: np.ndarray) -> np.ndarray:
    """With the best of the other edges that the graph needs in order to be connected."""
    is_used = is_used.copy()
    parts = edges.only(is_used).parts(max(edges.first.max(), edges.second.max()) + 1)
    bridges = np.flatnonzero(parts[edges.first] != parts[edges.second])
    for k in bridges[np.argsort(-merits[bridges], kind="stable")]:
        if (one := parts[edges.first[k]]) != (other := parts[edges.second[k]]):
            is_used[k], parts = True, np.where(parts == one, other, parts)
    return is_used


def _fit(edges: Edges, is_used: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on the edges in use. Also gives each edge's log density, given the others."""
    fit = least_squares(edges, is_used, poses)
    misfits, log_determinants = fit.predictions()
    return fit.poses, -(misfits + log_determinants) / 2

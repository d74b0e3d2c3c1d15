"""Mixtures of normalised laws. The mean of each part's share of the density is its weight."""

import jax
import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from benchmarks.random_targets.laws import Walled
from benchmarks.random_targets.target import (
    FINDABLE,
    MATTERS,
    Family,
    Target,
    constant,
    log_uniform,
    rounded,
)

_UNUSED = -1e9
_DISPERSED = 400


def apart(rng, laws, slots):
    """The parts' centres, widths and weights: 4 to 30 sd apart, and perhaps one with no mass."""
    count = rng.integers(1, slots + 1)
    centres = {name: law.dispersed(rng, slots) for name, law in laws.items()}
    points = np.hstack([law.embedded(centres[name]) for name, law in laws.items()])
    width = log_uniform(rng, 0.01, 0.5)
    if count > 1:
        width = np.clip(pdist(points[:count]).min() / log_uniform(rng, 4, 30), 0.01, 0.5)
    widths = width * np.exp(rng.uniform(-1, 0, slots) * rng.choice([0, 0.1, 1]))
    weights = log_uniform(rng, 0.1, 1, slots) * (np.arange(slots) < count)
    if count > 1 and rng.random() < 0.25:
        weights[count - 1] *= log_uniform(rng, 1e-12, 1e-5)
    return centres, widths, weights


def nested(rng, laws, slots):
    """A spike in a bulk, or a peak on a pedestal. Every climb passes through both."""
    centres = {name: law.dispersed(rng, 1).repeat(2, 0) for name, law in laws.items()}
    share = rng.choice([0.02, 0.2, 0.5, 0.8, 0.95])
    widths = log_uniform(rng, 0.1, 3) / np.array([log_uniform(rng, 3, 30), 1])
    return centres, widths, np.array([share, 1 - share])


def mixture(laws, slots=1, arrange=apart, mirrors=False):
    """With `mirrors`, each part has a copy at −x, which in half the targets is lighter."""

    def parts(position, numbers):
        own = (law.log_density(position[name], numbers[name]) for name, law in laws.items())
        return numbers["log_weights"] + sum(own)

    def sides(position):
        return [position, jax.tree.map(lambda x: -x, position)][: 1 + mirrors]

    def logdensity(position, numbers):
        each = [parts(x, numbers) + numbers["log_sides"][k] for k, x in enumerate(sides(position))]
        return jax.nn.logsumexp(jax.numpy.concatenate(each)) + numbers["constant"]

    def draw(rng):
        centres, widths, weights = arrange(rng, laws, slots)
        weights = weights / weights.sum()
        odds = np.array([1, rng.choice([1, log_uniform(rng, 0.1, 0.8)])])[: 1 + mirrors]
        numbers = {k: rounded(law.draw(rng, centres[k], widths)) for k, law in laws.items()}
        numbers |= rounded(
            {
                "log_weights": np.log(weights, np.full(slots, _UNUSED), where=weights > 0),
                "log_sides": np.log(odds / odds.sum()),
                "constant": constant(rng),
            }
        )
        # Exact copies are judged together.
        is_merged = mirrors and odds[1] == 1
        exact = weights if is_merged else np.outer(odds / odds.sum(), weights).ravel()

        def shares(position):
            logs = [
                parts(x, numbers) + numbers["log_sides"][k] for k, x in enumerate(sides(position))
            ]
            return special.softmax(np.stack(logs, -2), (-2, -1))

        def statistics(position):
            scores = [
                np.concatenate([law.scores(x[k], numbers[k]) for k, law in laws.items()], -1)
                for x in sides(position)
            ]
            terms = np.insert(np.nan_to_num(np.stack(scores, -3)), 0, 1, -1)
            terms = terms * shares(position)[..., None]
            terms = terms.sum(-3) if is_merged else terms.reshape(*terms.shape[:2], len(exact), -1)
            return terms[:, :, exact > MATTERS].reshape(*terms.shape[:2], -1)

        # A climb goes to the part that is highest where it starts.
        starts = {name: law.dispersed(rng, _DISPERSED) for name, law in laws.items()}
        leads = shares(starts).reshape(_DISPERSED, -1).argmax(1) % len(exact)
        drawn = np.bincount(leads, minlength=len(exact))[exact > MATTERS] / _DISPERSED
        if arrange is apart and drawn.min() < FINDABLE:
            return None
        centres |= {k: x.inside(numbers[k]) for k, x in laws.items() if isinstance(x, Walled)}
        peaks = [
            sides(jax.tree.map(lambda x, k=k: x[k % slots], centres))[k // slots]
            for k in np.flatnonzero(exact > MATTERS)
        ]
        kept = exact[exact > MATTERS, None]
        size = statistics(jax.tree.map(lambda x: x[None, :1], starts)).size // len(kept)
        is_share = np.arange(size) == 0
        return Target(
            numbers,
            statistics,
            (kept * is_share).ravel(),
            np.sqrt(kept * (1 - kept * is_share)).ravel(),
            float(numbers["constant"]),
            peaks[:1] if arrange is nested else peaks,
        )

    def margins(position, numbers):
        return [law.margins(position[name], numbers[name]) for name, law in laws.items()]

    return Family(
        logdensity,
        {name: law.manifold for name, law in laws.items()},
        draw,
        margins if any(isinstance(law, Walled) for law in laws.values()) else None,
        has_rivals=slots > 1 or mirrors,
        has_copies=mirrors,
    )

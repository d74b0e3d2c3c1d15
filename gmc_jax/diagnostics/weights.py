"""The weights of the modes, from the labels of the draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree
from gmc_jax.diagnostics.convergence import FEWEST_DRAWS, mixing
from gmc_jax.diagnostics.mixing import ESS_FLOOR

# The visits to a lighter mode than this are too few to judge.
_LIGHT = 0.02


class Mode(NamedTuple):
    weight: float
    error: float
    position: Tree


class ModeTable(tuple[Mode, ...]):
    """A row for each mode, the heaviest first. `climbs` is how many the search made."""

    climbs: int

    @property
    def assurance(self) -> str:
        return (
            f"The search made {self.climbs} climbs. With a chance of 95 % it found each peak that "
            f"draws over {min(1, 6 / self.climbs):.1%} of dispersed starts."
        )

    def __repr__(self) -> str:
        rows = [f"mode {k}: weight {x.weight:.4f} ± {x.error:.4f}" for k, x in enumerate(self)]
        return "\n".join([*rows, self.assurance])


def weigh(labels: np.ndarray, count: int, echo: int = 1) -> tuple[Any, Any, Any]:
    """Each mode's weight, its Monte Carlo error and its ESS, from labels (chain, draw)."""
    is_in = (labels[..., None] == np.arange(count)).astype(np.float32)
    weights, ess = is_in.mean((0, 1), float), np.full(count, float(labels.size))
    varies = (weights > 0) & (weights < 1)
    if varies.any() and labels.shape[1] >= FEWEST_DRAWS:
        ess[varies] = np.fmax(np.minimum(mixing(is_in[..., varies], echo).ess, labels.size), 1)
    # A mode that was never visited may still weigh a draw or so.
    return weights, np.hypot(np.sqrt(weights * (1 - weights) / ess), (count > 1) / labels.size), ess


def mode_doubts(labels: np.ndarray, modes: Any) -> Iterator[Doubt]:
    count = modes.number
    weights, _, ess = weigh(labels, count)
    # Half of the weight of a mode's charts is an equal share, and half is its mass by the search.
    expected = 2 * np.bincount(modes.labels, np.exp(modes.mixture.log_weights), count) - 1 / count
    # A mode that should have weight is not well known from a visit or two, however short they are.
    ess = (ess * np.minimum(weights / _LIGHT, 1))[np.maximum(weights, expected) > _LIGHT]
    if count > 1 and ess.min() < ESS_FLOOR:
        yield Doubt(
            "rare_jumps",
            f"Chains seldom jumped between the {count} modes: the label's ESS is {ess.min():.0f}, "
            "so their weights are unsure. The modes may be far from normal. Raise num_samples, or "
            "add tempering=True.",
        )

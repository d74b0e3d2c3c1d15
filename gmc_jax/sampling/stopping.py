"""How many draws `target_ess` takes."""

import math

import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.diagnostics.agreement import judged_parameters, troubles
from gmc_jax.diagnostics.alignment import Parameters
from gmc_jax.diagnostics.convergence import FEWEST_DRAWS

# Each batch aims a little past the target, and less than doubles the draws.
_AIM, _LEAST_GROWTH, _MOST_GROWTH = 1.05, 1.1, 1.8
# Chains that disagree will not agree if this many times the draws gave less than this gain in ESS.
_PATIENCE, _PROGRESS = 5, 1.5
# Fewer draws than this say nothing of how the ESS will grow.
_TELLING_DRAWS = 200


class EssRule:
    def __init__(self, target: float) -> None:
        self.target = target
        self._seen: list[tuple[int, float]] = []

    def next_total(self, parameters: Parameters, lp: np.ndarray) -> tuple[int, list[Doubt]]:
        """How many draws to have next, which is no more once all is well; or why to give up."""
        draws = lp.shape[1]
        if draws < FEWEST_DRAWS:
            return FEWEST_DRAWS, []
        found = list(troubles(judged_parameters(parameters, lp), self.target))
        if not found:
            return draws, []
        ess = max(min(trouble.ess for trouble in found), 1)
        earlier = [old for count, old in self._seen if _TELLING_DRAWS <= count <= draws / _PATIENCE]
        self._seen.append((draws, ess))
        apart = [trouble.text for trouble in found if trouble.disagrees]
        if apart and earlier and ess < _PROGRESS * earlier[-1]:
            text = (
                f"target_ess={self.target:g} was not reached. After {draws} draws the chains still "
                f"disagree on {', '.join(apart)}, and more draws have not brought them closer."
            )
            return draws, [Doubt("target_ess", text)]
        growth = min(
            max(_AIM * self.target / ess, _MOST_GROWTH if apart else _LEAST_GROWTH), _MOST_GROWTH
        )
        return math.ceil(growth * draws), []

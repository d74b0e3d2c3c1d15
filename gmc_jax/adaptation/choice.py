"""Which metric is worth a trial. A cost is the work of one draw, in steps of the frame metric."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, JOINT
from gmc_jax.common.anywhere import namespace

# No metric needs many fewer gradients for a draw than this.
FEW_GRADIENTS = 4.5
# A climb costs each transition of a default run about this share of one Newton step.
_CLIMB_PER_TRANSITION = 1 / 500
# Past this variance of a column, draws often lie a quarter turn from any anchor.
WIDE = 0.45
# A fitted metric leaves σ near 1. Past this, one that couples entries has something to gain.
_WORTH_A_TRIAL = 2.5
# A block holds the chain back if its σ is at least this share of the largest.
_SHARE_OF_SLOWEST = 1 / 3
# A newer metric has seen more of the target, so it is kept unless it measures this much worse.
_BENEFIT_OF_THE_DOUBT = 1.2


def work(recipe: Recipe, modes: Any) -> Any:
    """Of one step."""
    dense = namespace(modes).where(modes == DENSE, np.array(recipe.dense_surcharges), 0).sum()
    return 1 + dense + (recipe.joint_surcharge if recipe.has_joint else 0) * (modes == JOINT).any()


def can_join(recipe: Recipe, spreads: Any) -> Any:
    """Which blocks the joint metric can serve. `spreads` has each one's variance of a column."""
    has_motion = np.array([i in recipe.generators.motions for i in range(len(spreads))])
    return has_motion & ((spreads < WIDE) | (recipe.metric == "joint"))


def holds_back(sigmas: Any) -> Any:
    return sigmas > _SHARE_OF_SLOWEST * sigmas.max()


def is_worth_a_trial(sigma: Any, surcharge: Any) -> Any:
    """Whitening saves some multiple of σ in gradients, since the step grows too."""
    return sigma > np.maximum(_WORTH_A_TRIAL, (1 + surcharge) / _WORTH_A_TRIAL)


def joint_pays(recipe: Recipe, cost: Any, sigma: Any) -> Any:
    climbing = _CLIMB_PER_TRANSITION * recipe.newton_work / recipe.frame_work
    is_costly = cost > FEW_GRADIENTS * (1 + recipe.joint_surcharge) + climbing
    return is_costly | is_worth_a_trial(sigma, recipe.joint_surcharge)


def wins(cost: Any, old_cost: Any) -> Any:
    return ~(cost > _BENEFIT_OF_THE_DOUBT * old_cost)

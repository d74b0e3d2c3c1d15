"""Which metric each block gets. A cost is the work of one draw, in steps of the frame metric."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, SIMPLE
from gmc_jax.common.anywhere import namespace

# No metric needs many fewer gradients for a draw than this.
FEW_GRADIENTS = 4.5
# The climb is paid for over the transitions of a default run, and takes about this many steps.
_USUAL_TRANSITIONS, _USUAL_NEWTON_STEPS = 5_000, 10
# Past this variance of a column, draws often lie a quarter turn from any anchor.
WIDE = 0.45
# A short window measures that roughly, and leaving may cost a compilation, so a member has slack.
_WIDE_FOR_A_MEMBER = 0.6
# A fitted metric leaves σ near 1. Past this, one that couples entries has something to gain.
_WORTH_A_TRIAL = 2.5
# That saves about this many times σ in gradients, since the step grows too.
_GAIN_OVER_SIGMA = 2.5
# A block holds the chain back if its σ is at least this share of the largest.
_SHARE_OF_SLOWEST = 1 / 3
# Short windows see only part of a slow direction, so the frame metric is slower than it looks.
_UNSEEN_SLOWNESS = 1.3
# A matrix that leaves this many gradients for a draw fits only part of the target, such as one
# stretch of a ring, and will diverge elsewhere. It stays only if it wins by this factor.
_POOR_FIT, _CLEAR_WIN = 2 * FEW_GRADIENTS, 2.5
# A newer root has seen more draws, so it is kept unless it measures this much worse.
_BENEFIT_OF_THE_DOUBT = 1.15


def work(recipe: Recipe, modes: Any) -> Any:
    """Of one step."""
    dense = namespace(modes).where(modes == DENSE, np.array(recipe.dense_surcharges), 0).sum()
    return 1 + dense + (recipe.joint_surcharge if recipe.has_joint else 0) * (modes == JOINT).any()


def joint_pays(recipe: Recipe, cost: Any) -> Any:
    climbing = _USUAL_NEWTON_STEPS * recipe.newton_work / _USUAL_TRANSITIONS / recipe.frame_work
    return cost > FEW_GRADIENTS * (1 + recipe.joint_surcharge) + climbing


def is_worth_a_trial(sigma: Any, surcharge: Any) -> Any:
    return sigma > np.maximum(_WORTH_A_TRIAL, (1 + surcharge) / _GAIN_OVER_SIGMA)


def next_modes(
    recipe: Recipe, modes: Any, sigma: Any, spread: Any, cost: Any, may_start_joint: Any
) -> Any:
    """`sigma` is each block's under its simple metric, and `spread` its variance of a column."""
    xp, candidates = namespace(modes, sigma, cost), np.array(recipe.dense_candidates)
    if recipe.metric == "dense":
        return xp.where(candidates, DENSE, modes)
    holds_back = sigma > _SHARE_OF_SLOWEST * sigma.max()
    members = recipe.generators.motions if recipe.has_joint else {}
    is_member = np.array([i in members for i in range(len(modes))])
    if recipe.metric == "auto" and recipe.has_joint:
        is_member = is_member & (spread < xp.where(modes == JOINT, _WIDE_FOR_A_MEMBER, WIDE))
        pays = joint_pays(recipe, cost) | is_worth_a_trial(sigma, recipe.joint_surcharge)
        starts = may_start_joint & (is_member & holds_back & pays).any()
        is_member &= (modes == JOINT) | starts
    is_worth = is_worth_a_trial(sigma, np.array(recipe.dense_surcharges))
    is_dense = (modes == DENSE) | (candidates & holds_back & is_worth)
    return xp.where(is_member, JOINT, xp.where(is_dense, DENSE, SIMPLE))


def falls_back(cost: Any, simple_cost: Any, gradients: Any) -> Any:
    """`gradients` are those of a draw under the metric in use."""
    is_poor_fit = (gradients > _POOR_FIT) & (_CLEAR_WIN * cost > simple_cost)
    return is_poor_fit | (cost > _UNSEEN_SLOWNESS * simple_cost)


def dethrones(gradients: Any, champion_gradients: Any) -> Any:
    """A champion that has not been measured has NaN."""
    return ~(gradients > _BENEFIT_OF_THE_DOUBT * champion_gradients)

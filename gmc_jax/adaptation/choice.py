"""Which metric is worth a trial. A cost is the work of one draw, in steps of the frame metric."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, MAPPED, Shared
from gmc_jax.common.anywhere import namespace

# No metric needs many fewer gradients for a draw than this.
FEW_GRADIENTS = 4.5
# A climb costs each transition of a default run about this share of one Newton step.
_CLIMB_PER_TRANSITION = 1 / 500
# Past this variance of a column, draws often lie a quarter turn from any anchor. A block that
# has joined leaves only well past it, or a short window's noise would decide.
_WIDE, _WIDE_FOR_A_MEMBER = 0.45, 0.6
# A fitted metric leaves σ near 1. Past this, one that couples entries has something to gain.
_WORTH_A_TRIAL = 2.5
# Of both products with a sparse root, for each number that it holds.
_SPARSE_ENTRY_WORK = 3


def work(recipe: Recipe, shared: Shared) -> Any:
    """Of one step."""
    modes, joint = shared.modes, recipe.joint_surcharge if recipe.has_joint else 0
    if shared.table is not None and shared.is_sparse:
        joint += _SPARSE_ENTRY_WORK * shared.table.first.size / recipe.frame_work
    dense = namespace(modes).where(modes == DENSE, np.array(recipe.dense_surcharges), 0).sum()
    # A change of variables has a second matrix.
    matrices = (modes == JOINT).any() + 2 * (modes == MAPPED).any()
    return 1 + dense + joint * matrices


def can_join(recipe: Recipe, spreads: Any, modes: Any) -> Any:
    """Which blocks the joint metric can serve. `spreads` has each one's variance of a column."""
    has_motion = np.array([i in recipe.generators.motions for i in range(len(spreads))])
    wide = namespace(modes).where(modes == JOINT, _WIDE_FOR_A_MEMBER, _WIDE)
    return has_motion & ((spreads < wide) | (recipe.metric == "joint"))


def is_worth_a_trial(sigma: Any, surcharge: Any) -> Any:
    """Whitening saves some multiple of σ in gradients, since the step grows too."""
    return sigma > np.maximum(_WORTH_A_TRIAL, (1 + surcharge) / _WORTH_A_TRIAL)


def joint_pays(recipe: Recipe, cost: Any, sigma: Any) -> Any:
    climbing = _CLIMB_PER_TRANSITION * recipe.newton_work / recipe.frame_work
    is_costly = cost > FEW_GRADIENTS * (1 + recipe.joint_surcharge) + climbing
    return is_costly | is_worth_a_trial(sigma, recipe.joint_surcharge)

"""What a draw costs under a metric: its counted work, in steps of the frame metric."""

import numpy as np

from gmc_jax.common.anywhere import Numbers, namespace
from gmc_jax.metrics.tables import KINDS, Table
from gmc_jax.recipe import Recipe

# No metric needs many fewer gradients for a draw than this.
FEW_GRADIENTS = 4.5
# A climb costs each transition of a default run about this share of one Newton step.
_CLIMB_PER_TRANSITION = 1 / 500
# Past this variance of a column, draws often lie a quarter turn from any anchor. A block that
# has joined leaves only well past it, or a short window's noise would decide.
_WIDE, _WIDE_FOR_A_MEMBER = 0.45, 0.6
# A fitted metric leaves σ near 1. Past this, one that couples entries has something to gain.
_WORTH_A_TRIAL = 2.5
# Refining ends when a window of this many transitions lowers the cost by less than this factor.
LONG_WINDOW, _GAIN = 100, 1.25


def is_steady(cost: Numbers, last_cost: Numbers, window_size: Numbers) -> Numbers:
    return (cost * _GAIN > last_cost) & (window_size >= LONG_WINDOW)


def work(recipe: Recipe, tables: tuple[Table, ...]) -> float:
    """Of one step."""

    def surcharge(table: Table) -> float:
        if table.kind == "dense":
            return sum(map(recipe.dense_surcharge, table.blocks))
        return (table.metrics.flow.work + table.metrics.root.work) / recipe.frame_work

    return 1 + sum(map(surcharge, tables))


def is_concentrated(recipe: Recipe, spreads: Numbers, kinds: Numbers) -> Numbers:
    """Enough for the joint metric. `spreads` has each block's variance of a column."""
    wide = namespace(kinds).where(
        (kinds == KINDS.index("joint")) | (kinds == KINDS.index("normal")),
        _WIDE_FOR_A_MEMBER,
        _WIDE,
    )
    return (spreads < wide) | (recipe.metric == "joint")


def is_worth_a_trial(sigma: Numbers, surcharge: float) -> Numbers:
    """Whitening saves some multiple of σ in gradients, since the step grows too."""
    return sigma > np.maximum(_WORTH_A_TRIAL, (1 + surcharge) / _WORTH_A_TRIAL)


def joint_pays(recipe: Recipe, cost: Numbers, sigma: Numbers) -> Numbers:
    climbing = _CLIMB_PER_TRANSITION * recipe.newton_work / recipe.frame_work
    is_costly = cost > FEW_GRADIENTS * (1 + recipe.joint_surcharge) + climbing
    return is_costly | is_worth_a_trial(sigma, recipe.joint_surcharge)

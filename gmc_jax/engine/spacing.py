"""How many transitions a draw gets. Where they cost next to nothing, a slow target gets more."""

import math

import numpy as np

from gmc_jax.adaptation import price
from gmc_jax.adaptation.state import row_of
from gmc_jax.adaptation.timetable import SETTLE, Window
from gmc_jax.diagnostics.convergence import mixing
from gmc_jax.diagnostics.ranks import normal_scores
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.warming import Warmed, with_rows

# So many draws of at least so many chains should have this ESS. A short trial overstates it.
_DRAWS, _CHAINS, _WANTED_ESS = 1000, 4, 1500
# Those draws may take this much work, a second or two of a core, and be thinned by at most this.
_WORK, _MOST = 1.3e10, 8
# A turn of so few gradients leaves no memory, unless it is in a funnel's map or between modes.
_NEAR_NORMAL = 2
# The trial's transitions, and the entries of which it finds the ESS.
_TRIAL, _SUSPECTS = 200, 8


def spaced(runner: Runner, warmed: Warmed) -> tuple[Warmed, int]:
    """After a last window, if that is needed to choose `thin`."""
    recipe, tuner, chains = runner.recipe, warmed.state.tuner, runner.num_chains
    work = tuner.shared.length * recipe.frame_work * price.work(recipe, tuner.shared.tables)
    most = min(int(_WORK / (_DRAWS * chains * work)), _MOST)
    is_normal = tuner.turns and tuner.shared.length <= _NEAR_NORMAL
    is_quick = is_normal and not (tuner.is_mapped or tuner.jumps)
    has_enough = chains * _DRAWS >= _MOST * _WANTED_ESS
    if most < 2 or is_quick or has_enough or recipe.num_temperatures or recipe.is_paced:
        return warmed, 1
    window = Window(warmed.transitions, _TRIAL, SETTLE, False)
    runner.clock.expect(_TRIAL)
    state, draws = runner.run_window(warmed.state, window, lambda: None)
    row = row_of(state.tuner, _TRIAL, tuner.step.log_size)
    state = state._replace(tuner=state.tuner._replace(step=tuner.step))
    # However slowly chains pass between the copies of a mode, or from x to −x, that costs nothing.
    has_copies = warmed.plan and warmed.plan.findings.log_copies > 0
    entries = () if has_copies else draws.points.coordinates[len(recipe.layout.curved) :]
    with np.errstate(all="ignore"):
        thin = _WANTED_ESS / (
            _DRAWS * max(chains, _CHAINS) * _ess_per_transition([draws.points.value, *entries])
        )
    warmed = warmed._replace(state=state, history=with_rows(warmed.history, [row]))
    return warmed, math.ceil(min(thin, most)) if thin > 1 else 1


def _ess_per_transition(series: list[np.ndarray]) -> float:
    """The least, of an entry or of its spread. Each array is (draw, chain, ...)."""
    rows, chains = series[0].shape[:2]
    entries = np.concatenate([x.reshape(rows, chains, -1) for x in series], 2).transpose(2, 1, 0)
    # Each chain has its own ranks, since chains may be in different modes.
    scores = normal_scores(entries.reshape(-1, rows).astype(float))[0].reshape(entries.shape)
    jumps = [(np.diff(x) ** 2).mean((1, 2)) / x.var((1, 2)) for x in (scores, abs(scores))]
    found = mixing(scores[np.argsort(np.fmin(*jumps))[:_SUSPECTS]].transpose(1, 2, 0))
    return np.fmin.reduce(np.fmin(found.ess, found.spread_ess)) / (chains * _TRIAL)

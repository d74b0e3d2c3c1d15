"""Whether a run is right, warned, or wrong in silence."""

import traceback
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from benchmarks.measure import ess_of_means
from benchmarks.random_targets.doors import DOORS
from benchmarks.random_targets.families import FAMILIES, member

# A right run is called wrong about this often.
_CHANCE = 1e-5
# An ESS is itself an estimate, with about one degree of freedom for so many effective draws.
_DRAWS_PER_DEGREE = 4
# Chains that are stuck apart would have errors wide enough to hold any answer.
_LEAST_ESS = 100
# What rounding and the grids leave unsure.
_RESOLUTION = 1e-4
VERDICTS = RIGHT, FALSE_ALARM, WARNED, SILENT, CRASHED = (
    "right",
    "right, but warned",
    "wrong, and warned",
    "wrong in silence",
    "exception",
)


class Judged(NamedTuple):
    family: str
    door: str
    seed: int
    verdict: str
    peaks: int
    detail: str


def excess(values, means, sds):
    """The worst miss of (chain, draw, statistic) values, as a multiple of what chance allows."""
    if not np.isfinite(values).all():
        return np.inf
    ess = np.nan_to_num(ess_of_means(values), nan=values[..., 0].size).clip(_LEAST_ESS)
    # A run that has missed a part has too small a spread; one that met a rare value, a large one.
    errors = np.fmax(sds, values.std((0, 1))) / np.sqrt(ess) + _RESOLUTION
    limits = stats.t.isf(_CHANCE / 2 / len(means), ess / _DRAWS_PER_DEGREE)
    return float((np.abs(values.mean((0, 1)) - means) / errors / limits).max())


def judge(name, door, seed):
    target = member(name, seed)
    try:
        result, kinds, evidence = DOORS[door](name, seed, target)
    except Exception:
        detail = traceback.format_exc().splitlines()[-1]
        return Judged(name, door, seed, CRASHED, len(target.peaks), detail)
    draws = jax.tree.map(lambda x: np.asarray(x, np.result_type(x.dtype, float)), result.draws)
    with np.errstate(all="ignore"):
        miss = excess(target.statistics(draws), target.means, target.sds)
    detail = f"the draws miss by {miss:.2f} of the limit"
    if evidence is not None:
        gap = evidence.log_evidence - target.log_evidence
        limit = stats.norm.isf(_CHANCE / 2) * (evidence.error + _RESOLUTION)
        miss = max(miss, abs(gap) / limit if np.isfinite(gap) else np.inf)
        detail += f", and the evidence by {gap:.3f} ± {evidence.error:.3f}"
    kinds = kinds - {"symmetry", "possible_symmetry"} if FAMILIES[name].has_copies else kinds
    verdict = ((RIGHT, FALSE_ALARM) if miss <= 1 else (SILENT, WARNED))[bool(kinds)]
    return Judged(name, door, seed, verdict, len(target.peaks), "; ".join([detail, *sorted(kinds)]))

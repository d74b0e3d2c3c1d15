"""Reasons not to trust a run, the deepest cause first, each with what to try."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.doubts import Doubt, checked
from gmc_jax.diagnostics.agreement import judged_parameters, mixing_doubts
from gmc_jax.diagnostics.alignment import Parameters
from gmc_jax.diagnostics.convergence import FEWEST_DRAWS, can_compare
from gmc_jax.diagnostics.rounding import FLOAT64, rounding_doubts
from gmc_jax.diagnostics.symmetry import Judge
from gmc_jax.diagnostics.weights import mode_doubts
from gmc_jax.fit.hubs import Funnel
from gmc_jax.manifolds.stiefel import Stiefel

_FEWEST_ROUND_TRIPS, _SHORTEST_WARMUP = 20, 20
# A log density that is resolved to worse than this distorts the Metropolis test.
_RESOLUTION = 0.05
_STUCK_RATE, _FROZEN_STEP = 0.05, 1e-12
_LOWEST_BFMI, _FEWEST_ENERGIES = 0.2, 100
# With more than this share of trajectories lost at a wall, the wall is what slows the chains.
_LOST_AT_A_WALL = 0.5
_STOPPED_BY_NAN = 0.01
# With so many retries in a transition, they take most of the time.
_MANY_RETRIES = 1 / 3
_DEEP_TREES, _NEAR_A_WALL = 0.1, 0.1
# The deepest causes, in the order in which they are told.
_FIRST = ("no_room", "flat", "precision")
# Causes that are enough to explain why chains disagree.
_EXPLANATIONS = (*_FIRST, "rounding", "wall", "stuck", "components", "period", "basis")
# What a funnel causes.
_SYMPTOMS = ("divergence", "retries", "energy", "disagreement", "modes", "few_draws")


_APART = ("modes", "symmetry", "possible_symmetry")
_PIECES = Doubt(
    "pieces",
    "The chains stay apart, so the surface of the equalities may have pieces that no chain "
    "crosses. Their shares then say nothing of the pieces' weights. Choose one piece by an "
    "inequality.",
)


class Circumstances(NamedTuple):
    """What the checks need to know besides the draws."""

    known: tuple[Doubt, ...]  # found while the code was at hand
    has_flips: bool
    tempering: Any
    thin: int
    num_warmup: int
    reflects: bool
    funnels: tuple[Funnel, ...]
    is_mapped: bool
    modes: Any
    has_equalities: bool
    judge: Judge
    deadline: float


def doubts(parameters: Parameters, stats: dict[str, np.ndarray], run: Circumstances) -> list[Doubt]:
    names = ", ".join(parameters)
    found = [*precision_doubts(stats["lp"], names)]
    found += [doubt for doubt in run.known if not (found and doubt.kind == "precision")]
    for parameter in parameters.values():
        found += checked(f"the rounding of {parameter.name}", rounding_doubts, parameter)
    found += checked("the trajectories", _kernel_doubts, stats, names, run)
    found += checked("the components", component_doubts, parameters, run.has_flips)
    if run.modes is not None:
        found += checked("the jumps", mode_doubts, stats["mode"], run.modes)
    if run.tempering is not None:
        given = (run.tempering, *stats["lp"].shape, run.thin)
        found += checked("the round trips", _tempering_doubts, *given)
    found += checked("the chains' agreement", _agreement_doubts, parameters, stats, run, found)
    if run.has_equalities and any(doubt.kind in _APART for doubt in found):
        found.insert(0, _PIECES)
    found = [*_funnel_doubts(run, found), *found]
    return sorted(found, key=lambda doubt: [doubt.kind != kind for kind in _FIRST])


def doubts_of_draws(parameters: Parameters, judge: Judge) -> list[Doubt]:
    """Of a sampler of which nothing else is known."""
    lead = next(iter(parameters.values())).draws.shape[:2]
    if not can_compare(*lead):
        return [_too_few(*lead)]
    flat = {name: x.draws.reshape(-1, *x.draws.shape[2:]) for name, x in parameters.items()}
    with np.errstate(all="ignore"):
        lp = judge(flat).reshape(lead) if judge else None
        found = [x for parameter in parameters.values() for x in rounding_doubts(parameter)]
        given = (judge, math.inf, False, bool(found), False)
        return [*found, *mixing_doubts(parameters, lp, *given)]


def _too_few(chains: int, draws: int) -> Doubt:
    return Doubt(
        "few_draws",
        f"{chains} chains of {draws} draws are too few for any check of their agreement. Raise "
        f"num_samples to {FEWEST_DRAWS} at the least.",
    )


def _agreement_doubts(
    parameters: Parameters, stats: dict[str, np.ndarray], run: Circumstances, earlier: list[Doubt]
) -> Iterator[Doubt]:
    lp = stats["lp"]
    chains, draws = lp.shape
    if not can_compare(chains, draws):
        yield _too_few(chains, draws)
        return
    parameters = judged_parameters(parameters, lp)
    is_explained = any(doubt.kind in _EXPLANATIONS for doubt in earlier)
    is_walled = not run.reflects and bool(stats["outside_support"].mean() > _NEAR_A_WALL)
    given = (run.judge, run.deadline, run.tempering is not None, is_explained, is_walled)
    yield from mixing_doubts(parameters, lp, *given)


def listed_funnels(funnels: dict[str, tuple[str, ...]]) -> str:
    return "; ".join(f"{scale} sets the width of {', '.join(x)}" for scale, x in funnels.items())


def _funnel_doubts(run: Circumstances, others: list[Doubt]) -> Iterator[Doubt]:
    """Chains can miss a deep funnel's neck with no other sign."""
    is_deep = not run.is_mapped and any(funnel.is_deep for funnel in run.funnels)
    if is_deep or (run.funnels and any(doubt.kind in _SYMPTOMS for doubt in others)):
        cure = "did not cure it" if run.is_mapped else "was not used"
        yield Doubt(
            "funnel",
            f"There is a funnel: {listed_funnels({x.scale: x.governs for x in run.funnels})}. A "
            f"learned change of variables {cure}, so its neck may be missed. Try a firmer prior on "
            "the scale, or write what it governs as the scale times a standard variable.",
        )


def precision_doubts(lp: np.ndarray, names: str) -> Iterator[Doubt]:
    typical = np.median(lp[:, :: max(1, lp.shape[1] // 10)])
    if (resolution := np.finfo(lp.dtype).eps * abs(typical)) > _RESOLUTION:
        remedy = f"{FLOAT64}, or remove" if lp.dtype == np.float32 else "Remove"
        yield Doubt(
            "precision",
            f"Precision is too low: the log density of {names} is near {typical:.3g}, which "
            f"{lp.dtype} resolves only to {resolution:.2g}. {remedy} its constant terms.",
        )


def _kernel_doubts(stats: dict[str, np.ndarray], names: str, run: Circumstances) -> Iterator[Doubt]:
    chains, draws = stats["lp"].shape
    untuned = (
        f"A warm-up of {run.num_warmup} transitions cannot tune the step: leave num_warmup out."
    ) * (run.num_warmup < _SHORTEST_WARMUP)
    # A step too small to change the point is always accepted.
    is_stuck = (stats["acceptance_rate"].mean(1) < _STUCK_RATE) | (
        stats["step_size"].max(1) < _FROZEN_STEP
    )
    lost, rate = stats["outside_support"].mean(), stats["acceptance_rate"].mean()
    if lost > _LOST_AT_A_WALL > rate and not run.reflects:
        yield Doubt(
            "wall",
            f"{lost:.0%} of the trajectories of {names} were lost at a wall, where the density is "
            "-inf or NaN. The draws stay exact, but move slowly. Give the walls as "
            "inequalities=, so that the default kernel bounces off them; or put the bound in the "
            "manifold, as Positive, Interval and Ordered do.",
        )
    if (stopped := np.mean(stats.get("nan_density", 0)) / run.thin) > _STOPPED_BY_NAN:
        yield Doubt(
            "nan",
            f"{stopped:.1%} of the trajectories of {names} ended where the density is NaN or +inf. "
            "That acts as a wall, so any mass behind it is lost. Mend what overflows or is "
            "undefined there. If the support does end there, say so: give inequalities=, put the "
            "bound in the manifold, or return -inf.",
        )
    if draws >= FEWEST_DRAWS and is_stuck.any():
        advice = untuned or (
            "Check that the density is smooth and finite around the start, or give an "
            "initial_position."
        )
        stuck = np.flatnonzero(is_stuck)[:10].tolist()
        yield Doubt("stuck", f"Chains {stuck} are stuck: {names} hardly ever moved. {advice}")
    if divergences := int(stats["diverging"].sum()):
        advice = untuned or (
            "Try target_acceptance_rate=0.95, or rescale a parameter whose spread depends on "
            "another."
        )
        yield Doubt(
            "divergence",
            f"{divergences} of {chains * draws} draws of {names} came after a divergence, so a "
            "region of high curvature, or with a gradient that is not finite, may be missed. "
            + advice,
        )
    if (retries := np.mean(stats.get("retries", 0)) / run.thin) > _MANY_RETRIES:
        advice = untuned or (
            "Rescale a parameter whose spread depends on another, or straighten a curved ridge by "
            "a change of variables."
        )
        yield Doubt(
            "retries",
            f"Trajectories of {names} were retried with a finer step {retries:.2f} times for each "
            "transition. The draws stay exact, but are slow, and the stiffest places may be "
            f"visited too seldom. {advice}",
        )
    if stats["failed"].mean() > 0.5:
        yield Doubt(
            "failed_steps",
            f"Most trajectories of {names} ended in a step that failed to solve its constraint. "
            "Try metric='frame'.",
        )
    if "reached_max_treedepth" in stats and stats["reached_max_treedepth"].mean() > _DEEP_TREES:
        yield Doubt(
            "tree_depth",
            f"NUTS often ran to its greatest depth on {names}. Try metric='joint', or a larger "
            "max_tree_depth.",
        )
    energy = stats["energy"][:64].astype(float)
    if (
        draws >= _FEWEST_ENERGIES
        and np.median((np.diff(energy) ** 2).mean(1) - _LOWEST_BFMI * energy.var(1)) < 0
    ):
        yield Doubt(
            "energy",
            f"The energy changes slowly (E-BFMI under {_LOWEST_BFMI}), as in a funnel or a heavy "
            f"tail among {names}. Try a firmer prior on scales and concentrations, or rescale a "
            "parameter whose spread depends on another.",
        )


def component_doubts(parameters: Parameters, has_flips: bool) -> Iterator[Doubt]:
    for name, parameter in parameters.items():
        base, draws = parameter.base, parameter.draws
        if not (isinstance(base, Stiefel) and base.n == base.p):
            continue
        is_proper = np.linalg.det(draws) > 0
        if not (is_proper != is_proper[:, :1]).any((0, 1)).all():
            remedy = "sign_flips=True to weigh both"
            if has_flips:
                remedy = "tempering=True beside sign_flips=True, since no flip alone was accepted"
            yield Doubt(
                "components",
                f"{name} is on {base!r}, which has two components, of determinant +1 and -1, and "
                f"no chain changed component. Use SpecialOrthogonal for rotations, or {remedy}.",
            )


def _tempering_doubts(tempering: Any, chains: int, draws: int, thin: int) -> Iterator[Doubt]:
    """With rejection rates r, a state goes round in 2 + 2 Σ r / (1 − r) transitions at best."""
    if (trips := int(np.sum(tempering.round_trips))) >= _FEWEST_ROUND_TRIPS:
        return
    rates = np.clip(np.asarray(tempering.swap_rates, float), 1e-6, 1)
    # Between two normal laws a swap rate is erfc(gap / 2), and the barrier is Σ gap / √π.
    from scipy.special import erfcinv

    barrier = 2 * erfcinv(rates).sum() / math.sqrt(math.pi)
    rungs = max(math.ceil(2 * barrier) + 1, len(rates) + 1)
    period = 2 + 2 * barrier / (1 - barrier / (rungs - 1))
    best = chains * draws * thin / (2 + 2 * ((1 - rates) / rates).sum())
    # A state also needs time to settle on each rung. What that costs is known only from the trips.
    slowness = max(2, best / max(trips, 1))
    needed = max(
        2 * _FEWEST_ROUND_TRIPS * period * slowness / (chains * thin) + rungs * period, draws
    )
    cause = "; the swaps are frequent, but states are slow to follow them" * bool(slowness > 10)
    yield Doubt(
        "round_trips",
        f"Tempering made only {trips} round trips, too few to trust the weights of the modes. The "
        f"barrier between the coldest and the hottest rung is {barrier:.1f}{cause}. It takes "
        f"tempering={rungs} and {'at least' if not trips else 'about'} "
        f"num_samples={100 * math.ceil(needed / 100)}.",
    )

"""Finding an alignment that makes chains agree, and testing it against the density."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator

import numpy as np

from gmc_jax.diagnostics.alignment import Alignment, Parameters, align, as_frames, with_draws
from gmc_jax.diagnostics.mixing import agrees
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.power import Power
from gmc_jax.manifolds.signs import num_signs
from gmc_jax.manifolds.transformed import Transformed
from gmc_jax.manifolds.unitary import ComplexColumns
from gmc_jax.peaks.symmetries import level_test

# The log density at a stack of draws, by name. None where no code is at hand.
Judge = Callable[[dict[str, np.ndarray]], np.ndarray] | None

# An alignment is tried on this many draws of each chain, or on fewer if they hold many numbers.
_TRIAL_DRAWS, _FEWEST_TRIAL_DRAWS, _TRIAL_NUMBERS = 100, 20, 2**20
_JUDGED_DRAWS = 256
# Matching costs the cube of the components, so more are reordered only if the user asks for it.
_MOST_LABELS = 32


def thinned(parameters: Parameters) -> Parameters:
    size = sum(p.draws[:, 0].size for p in parameters.values())
    count = min(max(_TRIAL_NUMBERS // size, _FEWEST_TRIAL_DRAWS), _TRIAL_DRAWS)
    few = {k: p.draws[:, :: max(1, p.draws.shape[1] // count)] for k, p in parameters.items()}
    return with_draws(parameters, few)


def keeps_density(before: Parameters, after: Parameters, judge: Judge) -> bool | None:
    if judge is None:
        return None
    old, new = (
        {k: p.draws.reshape(-1, *p.draws.shape[2:]) for k, p in x.items()} for x in (before, after)
    )

    def some_that_differ(view: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        changes = [(view(old[k]) != view(new[k])).reshape(len(old[k]), -1).any(1) for k in old]
        moved = np.flatnonzero(np.any(changes, 0))
        return moved[:: -(-max(2 * len(moved), 1) // _JUDGED_DRAWS)]

    # A few draws that were reordered must not be lost among the many whose signs changed.
    picks = np.union1d(some_that_differ(np.asarray), some_that_differ(np.abs))
    if not len(picks):
        return True
    positions, images = ([x[picks] for x in draws.values()] for draws in (old, new))
    is_level = level_test(lambda leaves: judge(dict(zip(old, leaves, strict=True))), positions)
    return bool(is_level(images).all())


def _has_signs(parameter: Parameter) -> bool:
    if isinstance(parameter.base, ComplexColumns):
        return True
    return parameter.manifold is not None and num_signs(parameter.manifold) > 0


def _try(parameters: Parameters, plan: Alignment) -> Parameters | None:
    with contextlib.suppress(ValueError):
        return align(parameters, plan)
    return None


def _may_have_labels(parameter: Parameter) -> bool:
    """A mixture's components lie along the leading axis of a power, or of an ordinary array."""
    is_stack = isinstance(parameter.manifold, Power | Transformed | Circle | None)
    return is_stack and parameter.draws.ndim > 2 and 1 < parameter.draws.shape[2] <= _MOST_LABELS


def _meanings(leader: Parameter, plan: Alignment, has_judge: bool) -> list[Alignment]:
    """What a call may mean, the likeliest first."""
    signs, both = plan._replace(labels=False), plan._replace(labels=True)
    labels, is_power = both._replace(columns=False), isinstance(leader.manifold, Power)
    if plan.rotate or not plan.reorder:
        return [plan._replace(columns=not plan.labels)]
    if is_power and _has_signs(leader) and (plan.labels or plan.permute_with):
        options = [both, labels, signs] if has_judge else [labels, signs, both]
        return [option for option in options if option.labels or not plan.labels]
    if plan.labels or (is_power and plan.permute_with):
        return [labels]
    options = [signs]
    if leader.draws.ndim > 2 and as_frames(leader).shape[-1] > 1 and not plan.permute_with:
        options.insert(has_judge, signs._replace(reorder=False))
    return options + [labels] * (has_judge and _may_have_labels(leader))


def interpret(parameters: Parameters, plan: Alignment, judge: Judge) -> Parameters:
    """A call may mean labels, signs, the order of columns, or several. The density says which."""
    options = _meanings(parameters[plan.name], plan, judge is not None)
    for option in options if len(options) > 1 else ():
        outcome = _try(parameters, option)
        if outcome and judge and keeps_density(parameters, outcome, judge):
            return outcome
        involved = (plan.name, *plan.permute_with)
        if outcome and not judge and all(agrees(thinned(outcome)[x]) for x in involved):
            return outcome
    usual = [option for option in options if option.reorder == plan.reorder]
    return next(filter(None, (_try(parameters, x) for x in usual)), None) or align(
        parameters, usual[0]
    )


def _kinds(leader: Parameter) -> Iterator[Alignment]:
    name, is_real_array = leader.name, isinstance(leader.base, Euclidean) and leader.draws.ndim > 2
    if np.iscomplexobj(leader.draws) and leader.base is None:
        return
    if _has_signs(leader) or is_real_array:
        rows, columns = as_frames(leader).shape[-2:]
        if columns <= _MOST_LABELS:
            yield Alignment(name)
        if 1 < columns <= _MOST_LABELS:
            yield Alignment(name, reorder=False)
        if 1 < columns < rows:
            yield Alignment(name, rotate=True)
    if _may_have_labels(leader):
        yield Alignment(name, labels=True, columns=False)
        if _has_signs(leader):
            yield Alignment(name, labels=True)


def _plans(parameters: Parameters, name: str, apart: set[str]) -> Iterator[Alignment]:
    """Each way to align `name`, with the other parameters in the roles that suit them."""
    for kind in _kinds(parameters[name]):
        outcome = _try(parameters, kind)
        if outcome is None or not agrees(outcome[name]):
            continue
        permuted: list[str] = []
        flipped: list[str] = []
        optional: list[str] = []
        for other, follower in parameters.items():
            if other == name:
                continue
            outcome = _try(parameters, kind._replace(permute_with=(other,)))
            if outcome and agrees(outcome[other]):
                is_moved = (outcome[other].draws != follower.draws).any()
                (permuted if other in apart else optional).extend([other] * int(is_moved))
            elif _has_signs(follower) or isinstance(follower.base, Euclidean | None):
                outcome = _try(parameters, kind._replace(flip_with=(other,)))
                flipped += [other] * bool(other in apart and outcome and agrees(outcome[other]))
        # Parameters that look alike in every column agree as they are, yet may have to follow.
        for extra in ([], optional)[: 1 + bool(optional)]:
            yield kind._replace(permute_with=(*permuted, *extra), flip_with=tuple(flipped))


def find_remedy(
    parameters: Parameters, apart: set[str], judge: Judge, deadline: float
) -> list[Alignment] | None:
    """Calls of `align` that make all chains agree, and are not known to change the density."""
    few = thinned(parameters)
    # Chains that agree by the same standard without any alignment are only slow, or else pass
    # between copies now and then. For that the density must vouch, and all draws must then agree.
    far_apart = {name for name in apart if not agrees(few[name])}
    close = apart if judge and not far_apart else set()
    apart = far_apart | close
    calls: list[Alignment] = []
    for name in sorted(parameters, key=lambda name: not _has_signs(parameters[name])):
        for plan in (
            _plans(few, name, apart) if name in apart and time.monotonic() < deadline else ()
        ):
            outcome = align(few, plan)
            if keeps_density(few, outcome, judge) is not False:
                few, calls = outcome, [*calls, plan]
                apart = apart - {name, *plan.permute_with, *plan.flip_with}
                break
    if not (calls and all(agrees(few[name]) for name in apart)):
        return None
    if close:
        whole = functools.reduce(align, calls, parameters)
        return calls if all(agrees(whole[name], is_strict=True) for name in close) else None
    return calls

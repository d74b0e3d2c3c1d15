"""A call with equalities, as a plain call on their surface."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common.anywhere import finite_rows, others_in_place
from gmc_jax.common.checks import check_count, check_key, float_dtype
from gmc_jax.common.trees import Tree
from gmc_jax.diagnostics.convergence import superchain_ids
from gmc_jax.diagnostics.rounding import FLOAT64
from gmc_jax.distributions.marks import equalities_in
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.engine.settings import Settings
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.built_in import FIELDS
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import read_starts
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.surface import Embedding, Surface, all_equations, packed, unpacked
from gmc_jax.results.result import Result
from gmc_jax.runtime.args import check_args
from gmc_jax.runtime.density import Walls, trace_density
from gmc_jax.runtime.programs import run_once
from gmc_jax.sampling.collect import Goal
from gmc_jax.sampling.hints import model_check
from gmc_jax.sampling.options import NO_SEARCH, SampleCall
from gmc_jax.sampling.pilot import Equations
from gmc_jax.sampling.tracing import needs_trace
from gmc_jax.sampling.warm import check_same_layout

# A soft equality is at first this many times as wide as its size at dispersed points, so that it
# bends nothing. One that holds the pilot even so is needed to make it proper, and gets that size.
# While no start is found, all are tightened to this share of their size in the last pilot.
_LOOSE, _TIGHTENING, _MOST_PILOTS = 1e4, 0.1, 4
_PILOT_WARMUP, _PILOT_DRAWS = 400, 300
# Under a deadline a pilot gets this share of the time that is left, but always makes so many draws.
_PILOT_SHARE, _FEWEST_DRAWS = 0.4, 20
# The metric and each step's Jacobian are full matrices.
_MOST_COORDINATES = 1_500


class Outer(NamedTuple):
    """What the user gave, for a run that is made on the surface."""

    embedding: Embedding
    equalities: Any
    inequalities: Any
    record: Any
    spaces: tuple[Any, ...]
    args: Any
    gradients: float = 0  # of the pilot

    def dressed(self, settings: Settings, goal: Goal) -> tuple[Settings, Goal]:
        own = {name: getattr(self, name) for name in self._fields[:5]}
        check = model_check(self.embedding.layout, check_args(self.args))

        def on_the_surface(best: Any) -> Any:
            return check(best._replace(coordinates=self.embedding.coordinates(best.coordinates[0])))

        settings = dataclasses.replace(settings, is_recorded=self.record is not None, **own)
        return settings, goal._replace(model_check=on_the_surface)


def no_more(*_: Any) -> Tree:
    """Stands for the user's equalities where there are only a ready model's."""
    return ()


def traced_equalities(
    logdensity_fn: Any, layout: Layout, args: Any, equalities: Any, record: Any = None
) -> tuple[Walls, tuple[Any, ...]]:
    """The user's and a ready model's as one real vector; and the spaces of what is stored."""
    if not callable(equalities):
        raise TypeError(f"equalities must be a function, but it is {equalities!r}.")
    for name, factor in zip(layout.names, layout.factors, strict=True):
        if type(unwrap(factor)[0]) not in FIELDS:
            raise ValueError(f"equalities needs built-in spaces, but {name!r} is on {factor!r}.")
    if (size := sum(map(size_of, layout.blocks))) > _MOST_COORDINATES:
        raise ValueError(
            f"equalities allows at most {_MOST_COORDINATES:,} numbers in a position, but this has "
            f"{size:,}. Solve the equations for some of the parameters, and leave those out."
        )

    def real(x: Any) -> Any:
        if not jnp.issubdtype((x := jnp.asarray(x)).dtype, jnp.inexact):
            raise TypeError(
                f"equalities must give numbers, but it gave {x.dtype}. For a == b, return a - b."
            )
        return jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x

    def residuals(position: Tree, *args: Any) -> Tree:
        own, found = (
            equalities_in(lambda x: logdensity_fn(x, *args), position),
            equalities(position, *args),
        )
        if equalities is no_more and not own:
            raise ValueError("The run had equalities. Pass them again.")
        found = jax.tree.map(real, {"given": found, "the model's": own} if own else found)
        if not sum(x.size for x in jax.tree.leaves(found)):
            raise ValueError(f"equalities must give at least one number, but it gave {found!r}.")
        return found

    code, data, *_ = trace_density(logdensity_fn, layout, args, record, residuals)
    return Walls(code, layout, data), tuple(
        None if i is None else layout.factors[i] for i in code.sources()
    )


def on_surface(
    call: Any, embedding: Embedding, equalities: Any, inequalities: Any, record: Any
) -> tuple[Any, Outer]:
    """Of `sample` or of `resume`."""
    residuals, spaces = traced_equalities(
        call.logdensity_fn, embedding.layout, call.args, equalities, record
    )
    if len(embedding.weights) != _count(embedding.layout, residuals):
        raise ValueError("equalities gives another number of equations than the run's did.")

    def of_point(function: Any) -> Any:
        if not callable(function):
            return function
        return lambda point, *args: function(embedding.position(point), *args)

    inner = dataclasses.replace(
        call,
        logdensity_fn=lambda point, *args: embedding.logdensity(
            lambda x: call.logdensity_fn(x, *args), point
        ),
        manifold=Surface(embedding, residuals, residuals.count),
        inequalities=of_point(inequalities),
        record=of_point(record or (lambda position: position)),
        equalities=False,
    )
    return inner, Outer(embedding, equalities, inequalities, record, spaces, call.args)


def _count(layout: Layout, residuals: Walls) -> int:
    blank = tuple(jax.ShapeDtypeStruct(block.shape, float_dtype()) for block in layout.blocks)
    return jax.eval_shape(lambda x: all_equations(layout, residuals, x), blank).size


def prepare(
    call: SampleCall, run: Callable[[SampleCall], Result], began: float
) -> tuple[SampleCall, Outer]:
    """The units of the surface come from a warm start, or else from a pilot run."""
    layout, warm, equalities = Layout.of(call.manifold), call.warm_start, call.equalities
    given = (equalities, call.inequalities, call.record)
    if call.modes or call.sign_flips or not isinstance(call.metric, str):
        raise ValueError("equalities cannot be used with modes, sign_flips or mass matrices.")
    known = warm._settings.embedding if isinstance(warm, Result) else None
    if known is not None and call.initial_position is None:
        check_same_layout(known.layout, layout)
        return on_surface(call, dataclasses.replace(known, layout=layout), *given)
    residuals = traced_equalities(call.logdensity_fn, layout, call.args, equalities)[0]
    if needs_trace(layout, check_key(call.rng_key), residuals.data, call.initial_position):
        raise ValueError(
            "Under jit or vmap, equalities need a warm_start: a run with them from outside."
        )
    with np.errstate(all="ignore"):
        embedding, starts, gradients = _pilot(call, layout, residuals, run, began)
    inner, outer = on_surface(call, embedding, *given)
    inner = dataclasses.replace(inner, initial_position=starts, warm_start=None)
    return inner, outer._replace(gradients=gradients)


def _pilot(
    call: SampleCall,
    layout: Layout,
    residuals: Walls,
    run: Callable[[SampleCall], Result],
    began: float,
) -> tuple[Embedding, np.ndarray, float]:
    """With a start for each chain, and the gradients that it took."""
    key, count = check_key(call.rng_key), check_count("num_chains", call.num_chains)
    equations = Equations(layout, residuals, jax.random.fold_in(key, 0))
    sizes, spent = equations.sizes().astype(float_dtype()), 0.0
    probe = Evaluator(
        trace_density(call.logdensity_fn, layout, call.args, None, call.inequalities), layout
    )
    starts = read_starts(layout, call.initial_position, "initial_position", count, run_once)
    given = None
    if all(x is not None for x in starts):
        given = np.hstack([x.reshape(count, -1) for x in probe.coordinates(starts)])
    plain: dict[str, Any] = dict.fromkeys(("target_ess", "checkpoint", "devices"))
    plain |= {"modes": NO_SEARCH}
    plain |= {"thin": 1, "metric": "auto", "kernel": "auto", "tempering": False, "progress": False}
    pilot = dataclasses.replace(
        call,
        num_chains=count if call.initial_position is not None else min(max(count, 4), 16),
        num_warmup=_PILOT_WARMUP,
        num_samples=max(_PILOT_DRAWS, 4 * layout.dimension),
        record=lambda position: packed(layout.coordinates(position)),
        equalities=False,
        warm_start=None,
        **plain,
    )
    widths = _LOOSE * sizes

    def seconds_left() -> float:
        return began + (call.max_seconds or np.inf) - time.monotonic()

    for number in range(_MOST_PILOTS):

        def soft(position: Tree, *args: Any, widths: Any = widths) -> Any:
            return (
                call.logdensity_fn(position, *args)
                - jnp.sum((residuals(position) / widths) ** 2) / 2
            )

        pilot = dataclasses.replace(
            pilot,
            rng_key=jax.random.fold_in(key, 1 + number),
            logdensity_fn=soft,
            max_seconds=call.max_seconds and max(_PILOT_SHARE * seconds_left(), 1e-3),
        )
        draws, gradients = _draws_of(pilot, run)
        found, spent = equations.typical(draws).astype(widths.dtype), spent + gradients
        found = np.where(found > 0, found, np.minimum(widths, sizes))
        if not number and (is_held := found > widths / 2).any() and seconds_left() > 0:
            widths = np.where(is_held, sizes, widths)
            continue
        widths = np.where(np.isfinite(sizes), _TIGHTENING * found, widths)
        embedding, points, is_solved = equations.project(draws, given)
        vectors = (embedding.centre + points @ embedding.root.T).astype(float_dtype())
        is_sound = is_solved & np.isfinite(
            probe(run_once(None, jax.vmap(lambda x: unpacked(layout, x)), vectors)).value
        )
        if is_sound.any():
            if embedding.rank >= len(embedding.centre):
                raise ValueError(
                    "The equalities leave only single points, so there is nothing to sample."
                )
            return embedding, points[is_sound][superchain_ids(count) % is_sound.sum()], spent
        if seconds_left() < 0:
            raise ValueError(
                f"max_seconds={call.max_seconds:g} ran out before a point was found at which the "
                "equalities are met. Allow more time, or give such an initial_position."
            )
        given = None
    if is_solved.any():
        raise ValueError(
            "Wherever the equalities were met, the density was zero or an inequality was broken. "
            "Check that all can hold at once, or give an initial_position at which they do."
        )
    worst = np.argmax(found / sizes)
    raise ValueError(
        f"No point was found at which the equalities are met: {equations.name(worst)} is the "
        "furthest from 0. Check that all can hold at once, or give an initial_position at which "
        "they do."
    )


def _draws_of(pilot: SampleCall, run: Callable[[SampleCall], Result]) -> tuple[np.ndarray, float]:
    """With the gradients that they took."""
    runs = [run(pilot)]
    if runs[0].stats["lp"].shape[1] < _FEWEST_DRAWS:
        more: dict[str, Any] = {
            "num_warmup": 0,
            "num_samples": _FEWEST_DRAWS,
            "initial_position": None,
        }
        runs += [run(dataclasses.replace(pilot, warm_start=runs[0], max_seconds=None, **more))]
    spent = sum(np.sum(x._history.gradients) + np.sum(x.stats["n_steps"]) for x in runs)
    # A position that has rounded onto the edge of its space has no coordinates.
    is_lost = ~finite_rows(draws := np.asarray(runs[-1].draws), 2)
    if is_lost.all():
        raise ValueError(
            f"equalities cannot be met in {draws.dtype}: the posterior lies within rounding of the "
            f"edge of its space. {FLOAT64}."
        )
    draws = np.take_along_axis(draws, others_in_place(is_lost)[..., None], 1)
    return draws[~is_lost.all(1)], float(spent)

"""The sampling loop, one transition at a time, as NumPyro's `MCMC` drives it."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.timetable import SURVEY, Agenda, stacked, timetable
from gmc_jax.common.anywhere import copies, like, when
from gmc_jax.common.checks import check_key, check_positive, with_plain_settings
from gmc_jax.common.doubts import warn
from gmc_jax.common.trees import take
from gmc_jax.common.xla import has_host_backend
from gmc_jax.engine.evaluator import batch_size
from gmc_jax.engine.loop import Loop, Segment
from gmc_jax.engine.starts import Search
from gmc_jax.engine.state import RunState, start_state, window_rows
from gmc_jax.engine.traced import TracedRunner, draws_of
from gmc_jax.kernels.target import Point, Target, check_start
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import read_starts
from gmc_jax.numpyro.doubts import angle_doubts, component_doubts
from gmc_jax.numpyro.first_values import first_trace, given_values
from gmc_jax.numpyro.handlers import Bound, bind
from gmc_jax.numpyro.options import read_metric, refuse_others
from gmc_jax.numpyro.sites import Sites, Values
from gmc_jax.numpyro.starts import STRATEGY_TRIES
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.programs import run_once
from gmc_jax.sampling.options import read_recipe


class GeodesicState(NamedTuple):
    """The fields up to `rng_key` can be `extra_fields`.

    `z` is unconstrained, as in NumPyro, and a site on a manifold has its point there.
    """

    i: Array
    z: Values
    potential_energy: Array
    energy: Array
    num_steps: Array
    accept_prob: Array
    step_size: Array
    diverging: Array
    rng_key: Array
    run: RunState
    notes: Notes
    window: Point | None  # the draws of the current window of warm-up, (chain, row)

    @property
    def adapt_state(self) -> "GeodesicState":
        """For `adapt_state.step_size`."""
        return self


class GeodesicNUTS(MCMCKernel):
    """NUTS for `numpyro.infer.MCMC`, with geodesic moves for sites on manifolds.

    A site is on a manifold if its distribution is from `gmc_jax.numpyro`, or if its support is
    NumPyro's sphere or circle. `gmc_jax.numpyro.sample` is faster, and checks more.

    Args:
        model: The NumPyro model.
        target_accept_prob: Warm-up aims at least this high.
        max_tree_depth: As for NumPyro's NUTS. Of a pair, the larger holds throughout.
        metric: As for `gmc_jax.sample`.
        init_strategy: One of NumPyro's. By default chains start from dispersed points.
        step_size: The first step size.
        adapt_step_size: False keeps that step size.
        dense_mass: True, or a list of blocks, means `metric="joint"`.
        adapt_mass_matrix: False means `metric="unit"`.
        forward_mode_differentiation: As for NumPyro's NUTS. It is taken unasked where it must be.
        **others: NUTS's other options do nothing here, or get an error that says what to write.

    >>> model = lambda: numpyro.sample("x", gmc.numpyro.VonMisesFisher([0, 0, 1], 10.0))
    >>> mcmc = numpyro.infer.MCMC(gmc.numpyro.GeodesicNUTS(model), num_warmup=200, num_samples=100)
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        target_accept_prob: float = 0.8,
        max_tree_depth: int | tuple[int, int] = 10,
        metric: Any = "auto",
        init_strategy: Any = None,
        step_size: float | None = None,
        adapt_step_size: bool = True,
        dense_mass: Any = False,
        adapt_mass_matrix: bool = True,
        forward_mode_differentiation: bool = False,
        **others: Any,
    ) -> None:
        refuse_others(others)
        if not callable(model):
            raise TypeError(f"model must be a function, but it is {model!r}.")
        if step_size is not None:
            check_positive("step_size", step_size)
        depth = max(max_tree_depth) if isinstance(max_tree_depth, tuple) else max_tree_depth
        self._model, self._max_tree_depth, self._init_strategy = model, depth, init_strategy
        self._options = (read_metric(metric, dense_mass, adapt_mass_matrix), target_accept_prob)
        self._step_size = 1.0 if step_size is None and not adapt_step_size else step_size
        self._adapts_step, self._is_forward = adapt_step_size, forward_mode_differentiation
        # Gibbs moves other sites, and with them this block's supports. So there `z` holds values.
        self._is_gibbs_block = False
        # MCMC calls `init` while this is None.
        self._sample_fn: Any = None

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging")

    def get_diagnostics_str(self, state: GeodesicState) -> str:
        return f"{state.num_steps} steps of size {state.step_size:.2e}"

    @with_plain_settings
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> GeodesicState:
        model, is_batch = bind(self._model, model_args, model_kwargs), _is_batch(rng_key)
        self._sites = sites = Sites.of(model, uses_charts=False)
        self._num_warmup, self._sample_fn, layout = num_warmup, True, Layout.of(sites.manifold)
        density = trace_density(sites.density(model, self._is_forward), layout, ())
        code = density.code
        warn([*density.traced_doubts, *sites.doubts, *component_doubts(sites.manifold)])
        recipe, given = read_recipe(layout, "nuts", *self._options, self._max_tree_depth)
        self._recipe = dataclasses.replace(recipe, traced=True, gradient_work=code.gradient_work)
        self._batch, count = batch_size(code, layout), len(rng_key) if is_batch else 1
        key = jax.random.fold_in(check_key(rng_key[0] if is_batch else rng_key), 0)
        search, candidates = self._search(model, key, init_params, count)
        runner = self._runner(model, count)

        @jax.jit
        def begin() -> Any:
            keys, points = search.run(candidates, runner.probe)
            z = jax.vmap(lambda at: runner.loop.record(layout.position(at), None))(
                points.coordinates
            )
            run, notes, *_ = runner.begin(
                start_state(self._recipe, keys, points, given), Agenda.of(num_warmup)
            )
            return z, self._with_step_size(run), notes

        z, run, notes = begin()
        point, window = run.tuner.point, None
        check_start(layout, point, search.where)
        if num_warmup:
            rows = window_rows(self._recipe, count, point.value.dtype.itemsize)
            rows = min(rows, max(window.size for window in timetable(num_warmup)))
            window = jax.tree.map(
                lambda x: jnp.repeat(x[:, None], rows, axis=1), point._replace(logdensity=None)
            )
        energy, zero = -point.logdensity, jnp.zeros(count, jnp.int32)
        size = jnp.exp(run.tuner.step.log_size)
        report = (zero, z, energy, energy, zero, 0 * energy, size, zero > 0)
        return GeodesicState._make(
            (
                *(report if is_batch else take(report, 0)),
                rng_key,
                run,
                notes,
                window,
            )
        )

    @with_plain_settings
    def sample(self, state: GeodesicState, model_args: Any, model_kwargs: Any) -> GeodesicState:
        model, is_batch = bind(self._model, model_args, model_kwargs), state.i.ndim > 0
        # MCMC replaces rng_key between runs, so every transition takes its numbers from there.
        keys = jax.vmap(jax.random.split)(state.rng_key if is_batch else state.rng_key[None])
        bits = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys[:, 1])
        iteration, runner, window = state.i.ravel()[0], self._runner(model, len(keys)), state.window
        notes = state.notes
        scouting = sum(w.size for w in timetable(self._num_warmup) if w.phase <= SURVEY)
        segment = Segment(
            iteration, iteration + 1, 1, iteration < self._num_warmup, True, iteration < scouting
        )
        run, kept = runner.advance(state.run._replace(key=bits), segment, 1, 1)
        z, stats, point = take(kept, (slice(None), 0))
        if window is not None and self._num_warmup:
            (run, notes), window = self._adapt(
                model, runner, (run, notes), window, point, iteration
            )
        if not self._adapts_step:
            run = self._with_step_size(run)
        names = ("energy", "n_steps", "acceptance_rate", "step_size", "diverging")
        report = (z, -stats["lp"], *(stats[name] for name in names), keys[:, 0])
        report = report if is_batch else take(report, 0)
        return GeodesicState._make(
            (state.i + 1, *report, *like((run, notes), (state.run, state.notes)), window)
        )

    def _adapt(
        self,
        model: Bound,
        runner: TracedRunner,
        run: tuple[RunState, Notes],
        draws: Point,
        new: Any,
        iteration: Array,
    ) -> tuple[tuple[RunState, Notes], Point]:
        agenda = Agenda.of(self._num_warmup)
        windows = jax.tree.map(jnp.asarray, stacked(agenda.windows))
        window = take(windows, (windows.start <= iteration).sum() - 1)
        row = (iteration - window.start) // Segment.of(window, draws.value.shape[1]).thin
        draws = jax.tree.map(lambda x, y: x.at[:, row].set(y, mode="drop"), draws, new)

        def end_window() -> tuple[RunState, Notes]:
            seen = draws_of(draws, row + 1)
            self._check_angles(model, seen.points, iteration + 1 == self._num_warmup)
            return runner.end_window(agenda, *run, window, seen)[:2]

        return when(iteration + 1 == window.start + window.size, end_window, run), draws

    def _check_angles(self, model: Bound, draws: Point, is_last: Array) -> None:
        """The kernel never sees its whole run, so the last window of warm-up stands for it."""
        sites, layout = self._sites, self._recipe.layout

        def angles(coordinates: Any) -> Values:
            values = sites.values(model, layout.position(coordinates), has_deterministic=False)
            return {name: values[name] for name in sites.angles}

        def check(is_last: Any, values: Values) -> None:
            for name, x in values.items() if is_last else ():
                warn(angle_doubts(name, sites.angles[name], np.concatenate(np.asarray(x))))

        if sites.angles and has_host_backend():
            jax.debug.callback(check, is_last, jax.vmap(jax.vmap(angles))(draws.coordinates))

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Values], Values]:
        model = bind(self._model, model_args, model_kwargs)
        if not self._is_gibbs_block:
            return lambda z: self._sites.values(model, z)
        return lambda z: self._sites.values(model, self._sites.position(model, z)) | z

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Values], Values]:
        model = bind(self._model, model_args, model_kwargs)
        if self._is_gibbs_block:
            return lambda z: z
        return lambda z: self._sites.values(model, z, has_deterministic=False)

    @with_plain_settings
    def refresh(self, state: GeodesicState, model_args: Any, model_kwargs: Any) -> GeodesicState:
        """Evaluate the density again, after another block of a Gibbs sweep has moved."""
        model = bind(self._model, model_args, model_kwargs)
        target = self._runner(model, 1).loop.target(None)
        position = self._sites.position(model, state.z) if self._is_gibbs_block else state.z
        point = target(target.layout.coordinates(position))
        run = state.run._replace(tuner=state.run.tuner._replace(point=copies(point, 1)))
        return state._replace(potential_energy=-point.logdensity, run=run)

    def wrap_model(self, wrapper: Callable[..., Any]) -> "GeodesicNUTS":
        kernel = copy.copy(self)
        kernel._model, kernel._is_gibbs_block, kernel._sample_fn = wrapper(self._model), True, None
        return kernel

    def _runner(self, model: Bound, num_chains: int) -> TracedRunner:
        target = Target.of(self._sites.density(model, self._is_forward), self._recipe.layout)
        # Under jit the model is traced once, however many loops hold it.
        target = Target(jax.jit(target.value_and_grad), target.layout)

        def record(position: Values, _: Any) -> Values:
            if not self._is_gibbs_block:
                return position
            return self._sites.values(model, position, has_deterministic=False)

        loop = Loop(self._recipe, lambda _: target, record)
        return TracedRunner(loop, None, num_chains, None, self._batch)

    def _with_step_size(self, run: RunState) -> RunState:
        if self._step_size is None:
            return run
        step = run.tuner.step
        step = step._replace(log_size=jnp.full_like(step.log_size, math.log(self._step_size)))
        return run._replace(tuner=run.tuner._replace(step=step))

    def _search(self, model: Bound, key: Array, init_params: Any, count: int) -> tuple[Search, Any]:
        """The search for the starts, and what it tries in each round."""
        sites, layout, strategy = self._sites, self._recipe.layout, self._init_strategy

        def read(start: Any) -> list[Any]:
            return read_starts(layout, start, "The start", count, run_once)

        if strategy is None or (init_params and not self._is_gibbs_block):
            if init_params and self._is_gibbs_block:
                init_params = sites.position(model, init_params)
            starts = read(init_params or None)
            search = Search.of(layout, starts, count, 1, self._recipe.frame_work)
            return search, functools.partial(search.candidates, key, starts)

        def by_strategy(key: Array) -> Values:
            trace = first_trace(model, key, strategy)
            return sites.position(model, {name: trace[name]["value"] for name in sites.manifold})

        def candidates(number: Any) -> Any:
            keys = jax.random.split(jax.random.fold_in(key, number), count)
            return search.candidates(key, read(jax.vmap(by_strategy)(keys)), number)

        if given := sites.position(model, given_values(strategy)):
            read(given)
        search = Search(layout, count, count, 1, STRATEGY_TRIES * count)
        return search, candidates


def _is_batch(rng_key: Array) -> bool:
    return rng_key.ndim > (not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key))

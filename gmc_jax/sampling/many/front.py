"""The front door for many data sets."""

import dataclasses
import functools
import re
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gmc_jax.common.checks import (
    check_choice,
    check_count,
    check_key,
    check_positive,
    with_plain_settings,
)
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.common.trees import Tree
from gmc_jax.common.xla import is_tracing
from gmc_jax.diagnostics.batch import untrusted_text
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.results.result import Attached, Result
from gmc_jax.results.storage import check_writable
from gmc_jax.runtime import effort
from gmc_jax.runtime.density import Density, trace_density
from gmc_jax.runtime.workers import one_blas_thread, read_devices
from gmc_jax.sampling.collect import judge_of, next_save, write_checkpoint
from gmc_jax.sampling.many.data_sets import DataSets, digest
from gmc_jax.sampling.many.keeping import KEEPERS
from gmc_jax.sampling.many.runs import Door, Runs
from gmc_jax.sampling.options import SampleCall, cleared
from gmc_jax.sampling.room import check_size
from gmc_jax.sampling.sample import run, sample, with_defaults

# They are about the whole batch, and its runs do not get them.
OF_THE_BATCH = {"devices": None, "progress": False, "checkpoint": None}
# A batch's steps are not cheap, and its runs should be alike.
UNTHINNED = {"thin": 1}
# These say what each run computes, besides the functions and the data.
_PLAIN_OPTIONS = """
num_chains num_warmup num_samples thin kernel target_acceptance_rate max_tree_depth modes tempering
sign_flips reparameterize step_size num_integration_steps metric
""".split()  # noqa: SIM905


def sample_many(
    rng_key: Array,
    logdensity_fn: Callable[..., Any],
    manifold: Tree,
    args: tuple[Any, ...] = (),
    in_axes: Any = 0,
    *,
    keep: str = "draws",
    **options: Any,
) -> Any:
    """A posterior for each of many data sets, as one batch. `batch[i]` is the run of data set i.

    Each gets its own search, tuning and checks, and one that fails them is run again with a whole
    warm-up. One warning counts those that still fail, and `batch.untrusted()` lists them. A data
    set that has no valid start is among them, and its draws are NaN. Ctrl-C returns the first
    data sets, as far as they are done. It cannot be traced.

    Args:
        rng_key: A JAX key.
        logdensity_fn: As for `sample`. It sees one data set.
        manifold: As for `sample`.
        args: The data of all.
        in_axes: As for `jax.vmap`: the axis of the data sets in each of `args`, or None where
            they share it.
        keep: "draws"; or "summary", which gives only what `batch.summary()` would, with
            `untrusted()`.
        **options: Those of `sample`, but for `target_ess` and `max_seconds`.
            `initial_position` may lead with the axis of data sets, and `warm_start` may be a
            batch. `devices` share out the data sets. The same call goes on from its `checkpoint`.

    >>> pulls = jnp.array([[0, 0, 10.0], [20, 0, 0]])
    >>> batch = gmc.sample_many(jax.random.key(0), jnp.vdot, gmc.Sphere(3), args=(pulls,))
    >>> batch.draws.shape
    (2, 4, 1000, 3)
    """
    options = UNTHINNED | options
    call = SampleCall(**with_defaults(sample, rng_key, logdensity_fn, manifold, **options))
    sets = read_sets(rng_key, args, in_axes)
    each, layout = dataclasses.replace(call, **OF_THE_BATCH), Layout.of(manifold)  # type: ignore[arg-type]

    def one(key: Any, args: Any, start: Tree, warm: Result | None) -> Result:
        own = {"rng_key": key, "args": args, "initial_position": start, "warm_start": warm}
        return run(dataclasses.replace(each, **own))

    @with_plain_settings
    def density_of(args: Any) -> Density:
        return trace_density(logdensity_fn, layout, args, call.record, call.inequalities)

    def attached(args: Any) -> Attached:
        probe = functools.cache(lambda: Evaluator(density_of(args), layout))
        return Attached(judge_of(first.code, probe))

    first = density_of(sets[0][0])
    return run_many(call, sets, first, one, attached, keep, is_known=True)


def read_sets(rng_key: Any, args: Any, in_axes: Any) -> DataSets:
    if is_tracing(rng_key, args):
        raise ValueError(
            "sample_many cannot be used under jit, vmap or grad, since it checks and mends its "
            "runs. There, use jax.vmap of sample."
        )
    return DataSets(args, in_axes)


@with_plain_settings
def run_many(
    call: SampleCall,
    sets: DataSets,
    first: Density,
    one: Callable[..., Result],
    attached: Callable[[Any], Attached],
    keep: str,
    *,
    is_known: bool = False,
    extras: Any = None,
) -> Any:
    """`first` is the density of the first data set. If it `is_known`, it has all that `one` reads
    besides the arguments.
    """
    layout, warm = Layout.of(call.manifold), call.warm_start
    chains = check_count("num_chains", call.num_chains)
    _check(call, sets, keep)
    sets.read_starts(layout, call.initial_position)
    if keep == "draws":
        check_size(first.code, sets.size * chains, check_count("num_samples", call.num_samples), 0)
    keys = np.asarray(jax.random.bits(check_key(call.rng_key), (sets.size, 2), np.uint32))
    constants = (first.data._replace(args=[]), call.metric, sets.fixed, sets.shared_start)
    options = repr([getattr(call, name) for name in _PLAIN_OPTIONS]), digest(constants)
    is_known &= layout.is_built_in and call.equalities is None
    is_known &= not any(hasattr(x, "shape") for x in sets.fixed)
    key = ("many", first.code.key, layout, options, sets.structure) if is_known else None
    worth = effort.for_sampling(first.code, sum(map(size_of, layout.blocks)), chains)
    door = Door(one, attached, key, worth, chains)
    runs = Runs(door, sets, keys, warm, read_devices(call.devices))

    path, mark = call.checkpoint and check_writable(call.checkpoint), ""
    if path:
        code = re.sub(r"0x\w+", "", f"{first.code.gradient} {first.code.recorder} {layout.factors}")
        data = (keys, sets.mapped, first.data, warm and warm.stats["lp"], np.array(code))
        mark = f"{keep} {options} {digest(data)}"
    keeper, stop, due = KEEPERS[keep](sets.size, mark), [], 0.0
    path = path if not path or keeper.take_up(path) else cleared(path)
    with Clock(None, None, call.progress, "data sets") as clock, one_blas_thread():
        clock.expect(sets.size - (done := keeper.count))
        began = time.monotonic()
        try:
            for each in runs.after(done) if done < sets.size else ():
                keeper.add(each)
                clock.tick(
                    1, "sampling", ((now := time.monotonic()) - began) / (keeper.count - done)
                )
                if path and now >= due:
                    write_checkpoint(keeper.save, path)
                    due = next_save(now, call.checkpoint_seconds)
        except KeyboardInterrupt:
            if not keeper.count:
                raise
            text = f"Interrupted after the first {keeper.count:,} of {sets.size:,} data sets."
            stop.append(Doubt("interrupted", f"{text} They are kept."))
    if path:
        write_checkpoint(keeper.save, path)
    if found := keeper.untrusted():
        stop.append(Doubt("untrusted", untrusted_text(found, keeper.count)))
    warn(stop)
    return keeper.outcome(Attached(extras=extras, of_run=lambda k: attached(sets[k][0])))


def _check(call: SampleCall, sets: DataSets, keep: str) -> None:
    check_choice("keep", keep, KEEPERS)
    check_positive("checkpoint_seconds", call.checkpoint_seconds, allow_zero=True)
    for name in ("target_ess", "max_seconds"):
        if getattr(call, name) not in (None, False):
            raise ValueError(f"sample_many cannot honour {name}. Leave it out, or call sample.")
    warm = call.warm_start
    if isinstance(warm, Result) and warm._batch not in ((), (sets.size,)):
        raise ValueError(
            f"warm_start is a batch of shape {warm._batch}, but there are {sets.size} data sets."
        )
    if not (warm is None or isinstance(warm, Result)):
        raise TypeError(f"warm_start must be a Result, but it is {warm!r}.")

"""Giving a traced result the form of its warm start, as the carry of a `scan` needs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from gmc_jax.adaptation.state import Row
from gmc_jax.common.anywhere import like
from gmc_jax.common.checks import with_plain_settings
from gmc_jax.common.trees import Tree, is_traced, take
from gmc_jax.engine.checkpoint import Checkpoint
from gmc_jax.engine.settings import Settings
from gmc_jax.fit.chart import places
from gmc_jax.results.result import Result
from gmc_jax.sampling.options import SampleCall


def carried(result: Result, call: SampleCall) -> Result:
    """Where that loses nothing. A run whose draws are weighed gives up a metric of another shape
    for it, since the next call fits its own again.
    """
    warm = call.warm_start
    if not (warm and is_traced(result) and _form(result.draws) == _form(warm.draws)):
        return result
    old, new = warm._checkpoint, result._checkpoint
    is_alike = _form(_tuning(new)) == _form(_tuning(old))
    is_forced = call.is_weighed and is_traced(warm) and _form(new.point) == _form(old.point)
    has_same_doubts = result._settings.doubts == warm._settings.doubts
    if _options(result._settings) != _options(warm._settings) or not (
        is_forced or (is_alike and (has_same_doubts or call.is_a_sweeps_step))
    ):
        return result
    new = new if is_alike else old._replace(key=new.key, point=new.point)
    if old.retrying and new.retrying:
        new = new._replace(retrying=dataclasses.replace(old.retrying, levels=new.retrying.levels))
    new = new._replace(memory=old.memory and _memory(warm._settings, new))
    stats = {name: result.stats.get(name, 0 * x) for name, x in warm.stats.items()}
    history = _in_rows(result._history, len(warm._history.transitions))
    return like(Result(result.draws, stats, new, history, warm._settings), warm)


def _form(tree: Tree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype) for x in leaves]


def _tuning(saved: Checkpoint) -> Checkpoint:
    return saved._replace(memory=None, retrying=saved.retrying and saved.retrying.levels)


def _options(settings: Settings) -> Any:
    """Those that a later call takes from a result."""
    circumstances: dict[str, Any] = dict.fromkeys(
        ("traced", "gradient_work", "has_room_for_dense", "pins_chains", "counts_copies")
    )
    recipe = dataclasses.replace(settings.recipe, **circumstances)
    return recipe, settings.spaces, settings.thin, settings.is_recorded, settings.is_aligned


@with_plain_settings
def _memory(settings: Settings, saved: Checkpoint) -> Any:
    tables = saved.metric.bind(settings.recipe.layout.blocks).tables
    charts = (x for x in zip(tables, saved.slots, strict=True) if x[0].is_chart)
    table, slots = jax.tree.map(jnp.asarray, next(charts))
    return places(table, slots, saved.point)


def _in_rows(history: Row, count: int) -> Row:
    """All windows as the first row, unless there are as many rows as wanted."""
    if len(history.transitions) == count:
        return history
    last = take(history, (jnp.arange(len(history.length)) * (history.transitions > 0)).argmax())
    counted = ("transitions", "gradients", "divergences", "restarts", "search")
    whole = last._replace(
        dropped=jnp.where(history.transitions[:, None] > 0, history.dropped, jnp.inf).min(0),
        **{x: getattr(history, x).sum(0) for x in counted},
    )
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype).at[:1].set(x), whole)

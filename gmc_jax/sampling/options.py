"""Reading the options that `sample`, `warmup` and the NumPyro kernel share."""

import dataclasses
from pathlib import Path
from typing import Any

import jax

from gmc_jax.common.checks import check_choice, check_count, check_flag, check_positive, float_dtype
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.common.trees import is_traced
from gmc_jax.kernels.flips import read_flips
from gmc_jax.kernels.transitions import TRANSITIONS
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.catalogue import (
    DENSE_CONSTRAINT_LIMIT,
    DENSE_ENTRY_LIMIT,
    dense_fits,
    has_dense_metric,
)
from gmc_jax.metrics.mass import read_metric
from gmc_jax.metrics.tuned import Bound
from gmc_jax.recipe import AS_NEEDED, BRIEF, Recipe
from gmc_jax.results.storage import check_writable, move_aside
from gmc_jax.runtime.args import check_args
from gmc_jax.sampling.collect import Goal
from gmc_jax.sampling.hints import Hints, model_check

_DEFAULT_TEMPERATURES = 12
# For `modes` in our own calls: a plain warm-up; and the default search, in which no start chooses.
NO_SEARCH, EVERY_MODE = object(), object()
# The evidence climbs from so many starts where `sample` would make no search unasked.
_FEW_STARTS = 16


def read_recipe(
    layout: Layout,
    kernel: str,
    metric: Any,
    target_acceptance_rate: float,
    max_tree_depth: int = 10,
    tempering: bool | int = False,
    sign_flips: Any = False,
    reparameterize: bool = True,
) -> tuple[Recipe, Bound | None]:
    """The recipe, and the metric if the user fixed one."""
    check_choice("kernel", kernel, ("auto", *TRANSITIONS))
    given = None
    if isinstance(metric, str):
        check_choice("metric", metric, ("auto", "unit", "frame", "dense", "joint"))
    elif metric is None:
        metric = "unit"
    else:
        metric, given = "given", read_metric(layout, metric, float_dtype())
    if metric == "dense":
        _check_dense_size(layout)
    if (
        isinstance(target_acceptance_rate, jax.core.Tracer | str)
        or not 0 < target_acceptance_rate < 1
    ):
        raise ValueError(
            "target_acceptance_rate must be a fixed number between 0 and 1, but it is "
            f"{target_acceptance_rate!r}."
        )
    if isinstance(tempering, bool):
        temperatures = _DEFAULT_TEMPERATURES * tempering
    else:
        temperatures = check_count("tempering, the number of temperatures,", tempering, 2)
    return Recipe(
        layout,
        "hmc" if kernel == "auto" else kernel,
        metric,
        float(target_acceptance_rate),
        min(check_count("max_tree_depth", max_tree_depth), 30),
        temperatures,
        read_flips(layout, sign_flips),
        reparameterize=check_flag("reparameterize", reparameterize),
    ), given


def _check_dense_size(layout: Layout) -> None:
    for i, name in enumerate(layout.names):
        block = layout.blocks[layout.block_of(i)]
        if has_dense_metric(block) and not dense_fits(block):
            raise ValueError(
                f"{name!r}, on {layout.factors[i]!r}, is too large for the dense metric, which "
                f"allows {DENSE_CONSTRAINT_LIMIT} constraints and {DENSE_ENTRY_LIMIT:,} stored "
                "numbers a chain. Use metric='frame' or 'auto'."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Control:
    """The options of `sample` and `resume` that say how long to draw, and where."""

    args: Any
    inequalities: Any
    equalities: Any  # False once they are met, or relaxed: then a ready model's are not sought
    num_samples: int
    target_ess: float | None
    max_seconds: float | None
    devices: Any
    progress: bool | None
    checkpoint: Any
    checkpoint_seconds: float

    def goal(self, layout: Layout) -> Goal:
        if is_traced((self.target_ess, self.max_seconds)):
            self.refuse_under_trace()
        for name, value in (("target_ess", self.target_ess), ("max_seconds", self.max_seconds)):
            if value is not None:
                check_positive(name, value)
        check_positive("checkpoint_seconds", self.checkpoint_seconds, allow_zero=True)
        path = None if self.checkpoint is None else check_writable(self.checkpoint)
        count = check_count("num_samples", self.num_samples)
        check = model_check(layout, check_args(self.args))
        return Goal(count, self.target_ess, path, self.checkpoint_seconds, check)

    def refuse_under_trace(self) -> None:
        fixed = "there the number of draws must be fixed beforehand; give num_samples"
        for name, value, reason in (
            (
                "checkpoint",
                self.checkpoint,
                "no file can be written from there; save the Result after",
            ),
            ("target_ess", self.target_ess, fixed),
            ("max_seconds", self.max_seconds, fixed),
        ):
            if value is not None:
                raise ValueError(f"{name} cannot be used under jit or vmap, since {reason}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleCall(Control):
    """The arguments of `sample`, as they were given."""

    rng_key: Any
    logdensity_fn: Any
    manifold: Any
    initial_position: Any
    warm_start: Any
    num_chains: int
    num_warmup: int | None
    thin: int | None
    kernel: str
    metric: Any
    target_acceptance_rate: float
    max_tree_depth: int
    record: Any
    modes: Any
    tempering: bool | int | None
    sign_flips: Any
    reparameterize: bool
    step_size: Any
    num_integration_steps: Any
    # The caller takes derivatives by weighing the draws, which are held fixed.
    is_weighed: bool = False
    counts_copies: bool = False

    @property
    def is_a_sweeps_step(self) -> bool:
        """It makes no search, and keeps the shape of its warm start's metric."""
        return self.warm_start is not None and self.num_samples == 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResumeCall(Control):
    """The arguments of `resume`, as they were given."""

    result: Any
    logdensity_fn: Any
    manifold: Any
    record: Any


def with_pace(call: SampleCall, recipe: Recipe) -> Recipe:
    size, count = call.step_size, call.num_integration_steps
    if is_traced((size, count)):
        raise TypeError(
            "step_size and num_integration_steps must be fixed numbers. The kernel hmc takes "
            "traced ones."
        )
    if size is not None:
        check_positive("step_size", size)
    if count is not None and recipe.kernel == "nuts":
        raise ValueError("NUTS finds its own number of steps. Leave num_integration_steps out.")
    count = None if count is None else check_count("num_integration_steps", count)
    size = None if size is None else float(size)
    return dataclasses.replace(recipe, step_size=size, num_integration_steps=count)


def with_search(call: SampleCall, recipe: Recipe, hints: Hints | None, has_start: bool) -> Recipe:
    """With what `modes` means for this call. By default a warm start's run says that."""
    modes, warm = call.modes, call.warm_start and call.warm_start._settings.recipe
    has_chart = any(motion.has_chart for motion in recipe.generators.motions.values())
    if modes is NO_SEARCH or modes is False:
        return dataclasses.replace(recipe, pins_chains=modes is False)
    if modes is None or modes is EVERY_MODE:
        starts = hints.mode_starts if hints and not warm else None
        starts = None if call.tempering is False else starts
        starts = warm.mode_starts if warm and warm.searches_fully else starts
        if modes is None and warm and warm.pins_chains:
            return dataclasses.replace(recipe, pins_chains=True)
        choose = (
            modes is None and starts is None and (has_start or bool(warm and warm.starts_choose))
        )
        starts = BRIEF if starts is None else starts
        if modes is None and call.is_a_sweeps_step:
            return dataclasses.replace(recipe, starts_choose=choose)
        recipe = dataclasses.replace(recipe, mode_starts=starts, starts_choose=choose)
        is_left_out = modes is EVERY_MODE and has_chart and not recipe.searches
        return dataclasses.replace(recipe, mode_starts=_FEW_STARTS) if is_left_out else recipe
    if not has_chart:
        raise ValueError(
            f"modes needs a chart, which none of {recipe.layout.manifold} has. Use tempering=True."
        )
    starts = AS_NEEDED if modes is True else check_count("modes, the number of starts,", modes)
    return dataclasses.replace(recipe, mode_starts=starts)


def keep_old_checkpoint(goal: Goal) -> Goal:
    return goal._replace(checkpoint=goal.checkpoint and cleared(goal.checkpoint))


def cleared(path: Path) -> Path | None:
    """If the old file cannot be moved aside, the run goes on without a checkpoint."""
    if jax.process_index():
        return path
    try:
        moved = move_aside(path)
    except OSError as error:
        warn(
            [Doubt("checkpoint", f"No checkpoint is written, since {path} is in the way: {error}")]
        )
        return None
    if moved:
        warn([Doubt("checkpoint", f"{path} was there already, so it has been moved to {moved}.")])
    return path

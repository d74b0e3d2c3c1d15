"""Our summary and warnings, for draws from anywhere."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gmc_jax.common.checks import check_count, check_interval, with_plain_settings
from gmc_jax.common.doubts import warn
from gmc_jax.common.trees import Tree, is_traced, named_leaves
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.diagnostics.summary import Summary
from gmc_jax.diagnostics.symmetry import Judge
from gmc_jax.diagnostics.trust import doubts_of_draws
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import leaves_like, read_starts
from gmc_jax.manifolds.poses import Quaternion, with_one_sign
from gmc_jax.manifolds.power import unwrap
from gmc_jax.results.aligning import aligned_draws
from gmc_jax.results.reading import readable
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.programs import run_once


class DrawsSummary(Summary):
    def __init__(
        self, draws: Tree, layout: Layout, judge: Judge, interval: float, max_rows: int
    ) -> None:
        self.draws, self._given = draws, (layout, judge, interval, max_rows)
        pairs = zip(named_leaves(draws).items(), layout.factors, strict=True)
        parameters = {name: Parameter(name, x, space) for (name, x), space in pairs}
        chains, count = jax.tree.leaves(draws)[0].shape[:2]

        def texts() -> list[str]:
            return [
                x.text.replace("result.", "summary.") for x in doubts_of_draws(parameters, judge)
            ]

        super().__init__(
            parameters,
            lambda: f"{chains} chains of {count} draws",
            texts,
            interval,
            max_rows,
            False,
        )

    def align(
        self,
        name: str = "x",
        *,
        permute_with: str | Sequence[str] = (),
        flip_with: str | Sequence[str] = (),
        rotate: bool = False,
        labels: bool = False,
        reorder: bool = True,
        symmetries: Sequence[Callable[[Tree], Tree]] | None = None,
    ) -> "DrawsSummary":
        """As `Result.align`."""
        plan = (name, permute_with, flip_with, rotate, labels, reorder, symmetries)
        draws, doubts = aligned_draws(self._parameters, self.draws, self._given[1], *plan)
        warn(doubts)
        return DrawsSummary(draws, *self._given)


@with_plain_settings
def summarize(
    draws: Tree,
    manifold: Tree,
    *,
    logdensity_fn: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    interval: float = 0.9,
    max_rows: int = 12,
) -> DrawsSummary:
    """The `Summary` of any draws, such as those of a Gibbs sweep, with its `warnings`.

    Its `align` takes the arguments of `Result.align`, and gives the summary of the aligned `draws`.

    Args:
        draws: A position, with leading axes (chain, draw).
        manifold: As for `sample`.
        logdensity_fn: If it is given, a symmetry is tested against it, and the chains' levels are
            compared.
        args: For that.
        interval: As for `Result.summary`.
        max_rows: Likewise.

    >>> gmc.summarize(result.draws, gmc.Sphere(3)).warnings
    []
    """
    check_interval(interval)
    if is_traced(draws):
        raise TypeError("summarize needs concrete draws: return them from jit or vmap first.")
    layout, judge = Layout.of(manifold), None
    leaves = [readable(x) for x in leaves_like(layout, draws, "draws")]
    lead = leaves[0].shape[:2]
    for name, factor, x in zip(layout.names, layout.factors, leaves, strict=True):
        if x.shape != (*lead, *factor.shape) or len(lead) < 2 or not x.size:
            raise ValueError(
                f"The draws of {name!r} have shape {x.shape}, but (chains, draws) and then "
                f"{tuple(factor.shape)} is wanted, with the same chains and draws for all. For one "
                "chain, add an axis with draws[None]."
            )
        if not np.isfinite(x).all():
            raise ValueError(f"The draws of {name!r} must be finite, but hold NaN or infinity.")
    leaves = [x if x.dtype.kind in "fc" else x.astype(float) for x in leaves]
    if layout.curved:
        last = [x[:, -1] if k in layout.curved else None for k, x in enumerate(leaves)]
        read_starts(layout, layout.structure.unflatten(last), "A draw", lead[0], run_once)
    if logdensity_fn is not None:
        probe = Evaluator(trace_density(logdensity_fn, layout, args), layout)
        judge = functools.partial(_logdensity, probe)
    leaves = [
        np.asarray(with_one_sign(x)) if isinstance(unwrap(space)[0], Quaternion) else x
        for x, space in zip(leaves, layout.factors, strict=True)
    ]
    rows = check_count("max_rows", max_rows)
    return DrawsSummary(layout.structure.unflatten(leaves), layout, judge, interval, rows)


def _logdensity(probe: Evaluator, draws: dict[str, np.ndarray]) -> np.ndarray:
    return probe.logdensity(list(draws.values()))

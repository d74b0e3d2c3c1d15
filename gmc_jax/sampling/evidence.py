"""The marginal likelihood."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.checks import check_key, with_plain_settings
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.common.trees import Tree, is_traced, node
from gmc_jax.diagnostics.bridge import Bridge
from gmc_jax.engine.checkpoint import thaw
from gmc_jax.flows.generators import Generators
from gmc_jax.manifolds.layout import Layout
from gmc_jax.peaks.findings import Findings
from gmc_jax.results.result import Result
from gmc_jax.runtime.args import check_args
from gmc_jax.runtime.density import Density, trace_density
from gmc_jax.runtime.workers import one_blas_thread
from gmc_jax.sampling.carry import carried
from gmc_jax.sampling.derivatives import held_density, log_weights, run_with_positions
from gmc_jax.sampling.hints import find_hints
from gmc_jax.sampling.integral import LEAST_OVERLAP, OF_COPIES, Integral
from gmc_jax.sampling.one_bridge import marked, one_bridge
from gmc_jax.sampling.options import EVERY_MODE, SampleCall
from gmc_jax.sampling.sample import run, sample, with_defaults

_LARGE_ERROR = 0.3


@node
class Evidence:
    """Its numbers are Python's after a plain call, and otherwise arrays."""

    log_evidence: Any
    error: Any
    result: Result
    log_constant: Any  # a ready model's, which was added
    log_symmetries: Any  # the order of the group that was found; some of it may keep a mode
    rungs: Any
    log_copies: Any  # of a mode, under that group

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log_evidence):
            return f"Evidence(log_evidence={self.log_evidence}, error={self.error})"
        notes = [f"log evidence {self.log_evidence:.3f} ± {self.error:.3f}"]
        if self.log_constant:
            notes.append(f"with the model's log_constant of {self.log_constant:.3f}")
        if self.log_copies:
            notes.append(f"counting {np.exp(min(self.log_copies, 700)):.6g} copies of each mode")
        if self.rungs:
            notes.append(f"over {self.rungs} rungs")
        return ", ".join(notes)


def evidence(
    rng_key: Array,
    logdensity_fn: Callable[..., Any],
    manifold: Tree,
    args: tuple[Any, ...] = (),
    **options: Any,
) -> Evidence:
    """The log of ∫ exp(logdensity_fn), in the measure of each manifold, by bridge sampling.

    It gives `log_evidence`, its Monte Carlo `error`, and the posterior's draws as `result`. The
    density must have all its constants: a uniform prior is minus the manifold's `log_volume`.
    Copies of a mode under changes of sign and order are counted.

    `log_evidence` has derivatives as an `expectation` has. Under `jit` and `vmap` it comes from one
    bridge, and counts up to eight modes and copies. Where that is not enough, `error` is infinite,
    and `result.untrusted()` says so.

    Args:
        rng_key: A JAX key.
        logdensity_fn: As for `sample`. For a ready model, its `log_constant` is added.
        manifold: As for `sample`, but not implicit.
        args: As for `sample`.
        **options: Those of `sample`. It always searches, and counts every mode that it finds,
            whatever the start.

    >>> found = gmc.evidence(jax.random.key(0), lambda x: 10 * x[2], gmc.Sphere(3))
    >>> round(found.log_evidence, 1)
    9.5
    """
    call = SampleCall(
        **with_defaults(sample, rng_key, logdensity_fn, manifold, args=args, **options)
    )
    return reported(*integrate(call), call)


def reported(found: Evidence, doubts: list[Doubt], call: SampleCall) -> Evidence:
    if is_traced(found.result):
        warn([*found.result._settings.doubts, *doubts])
        weighed = dataclasses.replace(call, is_weighed=True)
        return dataclasses.replace(found, result=carried(found.result, weighed))
    # Chains that differ only by a symmetry that has been counted do no harm.
    counted = OF_COPIES if found.log_copies else ("symmetry",)
    warn([*(x for x in found.result._doubts if x.kind not in counted), *doubts])
    return found


@with_plain_settings
def integrate(call: SampleCall) -> tuple[Evidence, list[Doubt]]:
    """`evidence`, with no warning raised."""
    layout, key = Layout.of(call.manifold), check_key(call.rng_key)
    _check_measures(layout)
    density = trace_density(call.logdensity_fn, layout, call.args, None, call.inequalities)
    if call.equalities is not None or density.code.has_equalities:
        raise ValueError("evidence cannot integrate over the surface of equalities.")
    modes = call.modes or EVERY_MODE
    call = dataclasses.replace(call, modes=modes, counts_copies=True)
    (result, positions), key = run_with_positions(call, run), jax.random.fold_in(key, 1)
    hints = find_hints(layout, check_args(call.args))
    constant = 0.0 if hints is None or hints.log_constant is None else hints.log_constant
    estimate = _under_a_trace if is_traced(result) else _on_the_host
    found, doubts = estimate(key, held_density(density), layout, result, positions)
    value, lp = found.log_evidence + constant, result.stats["lp"]
    xp = jnp if is_traced(result) else np
    size = xp.abs(xp.asarray(lp)).mean() + abs(found.log_evidence) + layout.dimension
    error = xp.hypot(found.error, np.finfo(lp.dtype).eps * size)
    if is_traced(density.data):
        weights = jax.jit(lambda x: log_weights(call, density, x))(positions)
        value += jnp.log(jnp.exp(weights).mean())
    numbers = {"log_evidence": value, "error": error, "log_constant": constant}
    numbers = {name: x if is_traced(x) else float(x) for name, x in numbers.items()}
    return dataclasses.replace(found, **numbers), [*_unknown_constant(hints), *doubts]


def _on_the_host(
    key: Array, density: Density, layout: Layout, result: Result, positions: Tree
) -> tuple[Evidence, list[Doubt]]:
    tuner = thaw(layout, result._checkpoint).tuner
    with np.errstate(all="ignore"), one_blas_thread():
        integral = Integral(density, layout, tuner, jax.tree.leaves(positions), key)
        found = integral.estimate()
    counts = (integral.whole_group.log_order, integral.rungs, integral.log_copies)
    doubts = [*_doubts(found, integral.are_apart), *integral.doubts.values()]
    return Evidence(found.log_ratio, found.error, result, 0.0, *counts), doubts


def _under_a_trace(
    key: Array, density: Density, layout: Layout, result: Result, positions: Tree
) -> tuple[Evidence, list[Doubt]]:
    found = one_bridge(key, density, layout, result, positions)
    findings = Findings._make(result._history.search.sum(0))
    is_unsure = ~_is_sure(found) | (findings.is_unbridged + findings.is_crowded > 0)
    if result._checkpoint.is_mapped:
        is_unsure |= findings.modes > 1
    error, copies = jnp.where(is_unsure, jnp.inf, found.error), findings.log_copies
    return Evidence(found.log_ratio, error, marked(result, is_unsure), 0.0, copies, 0, copies), []


def _is_sure(found: Bridge) -> Any:
    return (found.overlap > LEAST_OVERLAP / 3) & (found.error < _LARGE_ERROR)


def _check_measures(layout: Layout) -> None:
    motions = Generators(layout.blocks).motions
    for block, i in enumerate(layout.curved):
        factor = layout.factors[i]
        if factor.log_volume is None and not (block in motions and motions[block].has_chart):
            raise ValueError(
                f"evidence cannot integrate over {layout.names[i]!r}, which is on {factor!r}: it "
                "needs a chart of that, or its uniform law and log_volume."
            )


def _unknown_constant(hints: Any) -> Iterator[Doubt]:
    if hints is not None and hints.log_constant is None:
        yield Doubt(
            "unnormalized",
            "This ready model's density leaves out constants that it does not know, so its "
            "evidence cannot be compared with another model's.",
        )


def _doubts(found: Bridge, are_apart: bool) -> Iterator[Doubt]:
    if are_apart or not _is_sure(found):
        cause = (
            "The chains disagree"
            if are_apart
            else f"Two of its laws overlap by {found.overlap:.2g}"
        )
        yield Doubt(
            "evidence",
            f"The evidence is unsure, and its error of {found.error:.2g} may be too small. "
            f"{cause}. Check that the density has a finite integral; raise num_samples, or add "
            "tempering=True.",
        )

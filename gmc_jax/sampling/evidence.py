"""The marginal likelihood."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from gmc_jax.common.checks import check_key, with_plain_settings
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.common.trees import Tree
from gmc_jax.diagnostics.bridge import Bridge
from gmc_jax.engine.checkpoint import thaw
from gmc_jax.flows.generators import Generators
from gmc_jax.manifolds.layout import Layout
from gmc_jax.results.result import Result
from gmc_jax.runtime.args import check_args
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.workers import one_blas_thread
from gmc_jax.sampling.hints import find_hints
from gmc_jax.sampling.integral import LEAST_OVERLAP, OF_COPIES, Integral
from gmc_jax.sampling.options import EVERY_MODE, SampleCall
from gmc_jax.sampling.sample import run, sample, with_defaults
from gmc_jax.sampling.tracing import needs_trace

_LARGE_ERROR = 0.3


@dataclasses.dataclass(frozen=True)
class Evidence:
    log_evidence: float
    error: float
    result: Result
    log_constant: float  # a ready model's, which was added
    log_symmetries: float  # the order of the group that was found; some of it may keep a mode
    rungs: int
    log_copies: float  # of a mode, under that group

    def __repr__(self) -> str:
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
    Copies of a mode under changes of sign and order are counted. It cannot be traced.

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
    return reported(*integrate(call))


def reported(found: Evidence, doubts: list[Doubt]) -> Evidence:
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
    if needs_trace(layout, key, density.data, call.initial_position, call.warm_start):
        raise ValueError("evidence cannot be used under jit or vmap, since it must see its draws.")
    record = call.record
    call = call if call.modes else dataclasses.replace(call, modes=EVERY_MODE)
    both = call if record is None else dataclasses.replace(call, record=lambda x: (x, record(x)))
    result, count = run(both), len(layout.factors)
    draws, tuner = jax.tree.leaves(result.draws)[:count], thaw(layout, result._checkpoint).tuner
    with np.errstate(all="ignore"), one_blas_thread():
        integral = Integral(density, layout, tuner, draws, jax.random.fold_in(key, 1))
        found = integral.estimate()
    if record is not None:
        settings = dataclasses.replace(
            result._settings, spaces=result._settings.spaces[count:], record=record
        )
        result = dataclasses.replace(result, draws=result.draws[1], _settings=settings)
    hints = find_hints(layout, check_args(call.args))
    constant = 0.0 if hints is None or hints.log_constant is None else float(hints.log_constant)
    lp = np.asarray(result.stats["lp"])
    error = float(
        np.hypot(
            found.error,
            np.finfo(lp.dtype).eps * (np.abs(lp).mean() + abs(found.log_ratio) + layout.dimension),
        )
    )
    outcome = Evidence(
        float(found.log_ratio) + constant,
        error,
        result,
        constant,
        integral.whole_group.log_order,
        integral.rungs,
        integral.log_copies,
    )
    return outcome, [*_doubts(found, integral.are_apart, hints), *integral.doubts.values()]


def _check_measures(layout: Layout) -> None:
    motions = Generators(layout.blocks).motions
    for block, i in enumerate(layout.curved):
        factor = layout.factors[i]
        if factor.log_volume is None and not (block in motions and motions[block].has_chart):
            raise ValueError(
                f"evidence cannot integrate over {layout.names[i]!r}, which is on {factor!r}: it "
                "needs a chart of that, or its uniform law and log_volume."
            )


def _doubts(found: Bridge, are_apart: bool, hints: Any) -> Iterator[Doubt]:
    if hints is not None and hints.log_constant is None:
        yield Doubt(
            "unnormalized",
            "This ready model's density leaves out constants that it does not know, so its "
            "evidence cannot be compared with another model's.",
        )
    if are_apart or not (found.overlap > LEAST_OVERLAP / 3 and found.error < _LARGE_ERROR):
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

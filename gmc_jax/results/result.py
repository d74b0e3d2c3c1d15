"""The outcome of a run."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gmc_jax.common.checks import check_choice, check_count, check_interval
from gmc_jax.common.doubts import Doubt, SamplingWarning, warn
from gmc_jax.common.trees import Tree, is_traced, named_leaves, node, static, take
from gmc_jax.common.xla import to_host_device
from gmc_jax.diagnostics import alignment, spread, symmetry
from gmc_jax.diagnostics.arrays import Diagnostics
from gmc_jax.diagnostics.batch import BatchSummary, stacked
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.diagnostics.summary import Summary
from gmc_jax.diagnostics.weights import Mode, ModeTable, weigh
from gmc_jax.engine.checkpoint import metric_names
from gmc_jax.engine.clock import Timing
from gmc_jax.engine.settings import Settings
from gmc_jax.peaks.findings import Findings
from gmc_jax.results import storage
from gmc_jax.results.aligning import aligned_draws
from gmc_jax.results.export import Extras, to_arviz
from gmc_jax.results.heading import batch_heading, heading
from gmc_jax.results.history import Warmup, warmup_table
from gmc_jax.results.members import Fields, Mixed, aligned_as
from gmc_jax.results.reading import described, doubts_of, failure_of
from gmc_jax.results.worst import worst_entries
from gmc_jax.runtime.programs import run_once


class Tempering(NamedTuple):
    """The ladder, the mean swap rate of each neighbouring pair, and each chain's round trips."""

    inverse_temperatures: Array
    swap_rates: Array
    round_trips: Array


class Attached(NamedTuple):
    """Code that a result keeps while it lives in the process that made it."""

    judge: symmetry.Judge = None
    extras: Callable[[Tree], Extras] | None = None
    deadline: float = math.inf  # for the checks, on the monotonic clock
    timing: Timing | None = None
    verdicts: dict[int, list[Doubt]] | None = None  # by run, once all are checked
    of_run: Callable[[int], "Attached"] | None = None  # of a batch


@node
class Result:
    """What `sample` gives. It is a pytree.

    A batch of runs, as from `sample_many`, `stack` or `vmap`, has its own axes first on every
    array. `batch[i]` is one of its runs, and a slice or an array of indices gives a smaller batch.

    Attributes:
        draws: A position, or what `record` returned, with leading axes (chain, draw).
        stats: (chain, draw) arrays: `lp`, `acceptance_rate`, `step_size`, `n_steps`, `energy`,
            `energy_error`, `diverging`, `failed`, `outside_support` and `nan_density`; for NUTS
            also `tree_depth` and `reached_max_treedepth`, for HMC `retries`, and beside `modes` a
            label `mode`. `lp` is the density as you wrote it, and `n_steps` counts gradients. With
            `thin`, `n_steps`, `retries` and the flags cover the dropped draws too.

    >>> result = gmc.sample(jax.random.key(0), lambda x: 10 * x[2], gmc.Sphere(3))
    >>> result.stats["lp"].shape
    (4, 1000)
    """

    draws: Tree
    stats: dict[str, Array]
    _checkpoint: Any  # a `Checkpoint`; or `Mixed`, with no history, in a batch of unlike runs
    _history: Any
    _settings: Settings = static()

    def __post_init__(self) -> None:
        if isinstance(self._checkpoint, Mixed) and (own := self._checkpoint.lone):
            settings = aligned_as(own.settings, self._settings)
            stats = {name: self.stats[name] for name in own.stats}
            vars(self).update(stats=stats, _checkpoint=own[0], _history=own[1], _settings=settings)

    def __getitem__(self, index: Any) -> "Result":
        self._require_batch()
        places = np.arange(math.prod(self._batch)).reshape(self._batch)[index]
        index = np.unravel_index(places, self._batch)
        picked = take(self if is_traced(self) else self._in_numpy, index)
        of_run, verdicts = self._attached.of_run, self._attached.verdicts
        attached = of_run(int(places)) if of_run and not places.ndim else Attached()
        if verdicts is not None:
            verdicts = {k: verdicts[x] for k, x in enumerate(places.ravel()) if x in verdicts}
        return picked._with(attached._replace(verdicts=verdicts))

    def __len__(self) -> int:
        self._require_batch()
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    @property
    def manifold(self) -> Tree:
        """What was sampled."""
        return self._settings.layout.manifold

    @property
    def metric(self) -> dict[str, str]:
        """The metric of each parameter: "unit", "frame", "dense" or "joint"."""
        return metric_names(self._settings, None if self._batch else self._checkpoint.kinds)

    @property
    def warmup(self) -> Warmup:
        """A row for each window of the warm-up, which prints as a table.

        A row has `transitions`, `gradients` (of all chains), `step_size`, `length` (the most
        gradients in a trajectory), `metric`, `divergences`, `restarts` (of lost chains) and
        `dropped` (how far, at the least, the log mass of each mode that they left lay below the
        best). A file of version 1 has no rows.
        Beside the rows, `funnels` maps each scale that governs other
        parameters to their names, and `is_reparameterized` says whether a map was kept.
        """
        self._require_one_run()
        return warmup_table(self._history, self._settings, self._checkpoint.is_mapped)

    @property
    def tempering(self) -> Tempering | None:
        """`inverse_temperatures`, `swap_rates` and each chain's `round_trips`; or None."""
        if isinstance(self._checkpoint, Mixed):
            each = [run.tempering for run in self._runs]
            return stacked(self._batch, each) if all(each) else None
        ladder, swaps = self._checkpoint.ladder, self._checkpoint.swaps
        if ladder is None or swaps is None:
            return None
        rates = swaps.acceptance_sum.sum(-2) / swaps.attempts.sum(-1, keepdims=True)
        return Tempering(ladder.inverse_temperatures, rates, swaps.round_trips)

    @property
    def modes(self) -> ModeTable | None:
        """A row for each mode that the run jumps between, the heaviest first. It is None if there
        is only one, unless `modes` was given.

        A row has `weight`, its Monte Carlo `error`, and the `position` of the peak. Copies under a
        change of signs or of order count as one. It prints with how sure the search is.
        """
        if not isinstance(self._checkpoint, Mixed) and self._checkpoint.modes is None:
            return None
        self._require_one_run()
        found = self._checkpoint.modes
        if found.number == 1 and not self._settings.recipe.searches_fully:
            return None
        weights, errors, _ = weigh(np.asarray(self.stats["mode"]), found.number)
        positions = run_once(None, jax.vmap(self._settings.recipe.layout.position), found.peaks)
        rows = (
            Mode(float(weights[k]), float(errors[k]), take(positions, k))
            for k in np.argsort(-weights, kind="stable")
        )
        table = ModeTable(rows)
        table.climbs = int(found.climbs)
        return table

    @property
    def timing(self) -> Timing | None:
        """The seconds of `compiling`, `warmup` and `sampling` in the call that made it.

        It is None under a trace, for a batch, and after `load`.
        """
        return self._attached.timing

    def summary(self, *, interval: float = 0.9, max_rows: int = 12) -> Summary | BatchSummary:
        """Mean, sd, central interval, bulk ESS and R-hat. It prints as a table.

        `summary[name]` has arrays `mean`, `sd`, `lower`, `upper`, `ess` and `r_hat`.
        `summary.center(name)` is the mean as a point of the manifold, and `summary.warnings` lists
        the reasons not to trust the run. Angles get a circular mean, rotations and poses a mean
        rotation, and a subspace is described by its projector (its diagonal, above n = 32).
        For a batch the arrays lead with its axes, and the table counts the runs with a warning.

        Args:
            interval: The mass between `lower` and `upper`.
            max_rows: A parameter with more entries than this is condensed in the table.

        >>> result.summary().center("x").round(1) + 0
        array([0., 0., 1.])
        """
        check_interval(interval)
        rows, has_flips = check_count("max_rows", max_rows), bool(self._settings.recipe.flips)

        def of(run: Result) -> Summary:
            texts = functools.partial(heading, run), functools.partial(_texts, run)
            return Summary(run._parameters(), *texts, interval, rows, has_flips)

        if not self._batch:
            return of(self._with_draws())
        runs = [None if failure_of(run) else of(run) for run in self._runs]
        counts = np.asarray(self.stats["n_steps"])
        opening = batch_heading(counts.shape, counts.mean())
        return BatchSummary.of(self._batch, runs, opening, self.untrusted)

    def covariance(self, name: str = "x", *, frame: str = "body") -> np.ndarray:
        """Each point's covariance (..., d, d), about its centre and in the tangent space there.

        The leading axes are those of a batch, and of a `Power`. With C the centre, the d
        coordinates are:

        - Poses: the shift, and then the turn. In space, GTSAM has the turn first.
        - Rotations and quaternions: the angle, or the rotation vector; above n = 3, the logarithm's
          entries below the diagonal, row by row.
        - Unit vectors: the arc from C, along the first n − 1 axes as the shortest rotation from the
          last axis to C leaves them.
        - Frames X: the entries of QᵀX row by row, where Q is the last n − p columns of
          `numpy.linalg.qr(C, "complete")`; then those of the skew part of CᵀX below its diagonal.
          A subspace has only the first, for its basis that is nearest to C.
        - Complex frames: the real and then the imaginary parts below the diagonal of [C Q]†X, with
          C†X made skew; then its diagonal's imaginary parts. A density matrix has those of its
          departure from C in C's eigenvectors, the largest first, and then the real diagonal. The
          last is left out where the others fix it.
        - Other spaces and recorded values: the entries, row by row. A simplex leaves out its last.
          Covariance matrices keep the lower triangle, and correlation factors what is below the
          diagonal.

        It warns where those axes turn with the noise in C, as for a unit vector near (0, …, 0, −1).

        Args:
            name: The parameter. A lone one is "x".
            frame: For rotations and poses. "body" measures the turn CᵀR, and the shift along the
                centre's own axes, as GTSAM does. "world" measures R Cᵀ, and the shift along the
                world's axes.

        >>> result.covariance("x").shape
        (2, 2)
        """
        check_choice("frame", frame, ("body", "world"))
        if self._batch:
            each = (None if failure_of(x) else x.covariance(name, frame=frame) for x in self._runs)
            return stacked(self._batch, list(each))
        parameters = self._with_draws()._parameters()
        alignment.read_names("covariance", name, parameters)
        return spread.covariance(parameters[name], frame, bool(self._settings.recipe.flips))

    def diagnostics(self) -> Diagnostics:
        """`r_hat`, `ess` and `divergences` as arrays: under `jit` and `vmap`, and on a batch.

        `r_hat` and `ess` are pytrees like `draws`, with the figure of each parameter's worst entry.
        The ESS is the lesser of those of the entry and of its spread, as for `target_ess`.

        >>> bool(result.diagnostics().r_hat < 1.01)
        True
        """
        *batch, _, count = self.stats["lp"].shape
        if count < 4:
            raise ValueError(f"R-hat and ESS need 4 draws of each chain, but there are {count}.")
        found = worst_entries(list(described(self, lambda leaf: leaf).values()), len(batch))
        structure = jax.tree.structure(self.draws)
        r_hat, ess = (jax.tree.unflatten(structure, column) for column in zip(*found, strict=True))
        return Diagnostics(r_hat, ess, self.stats["diverging"].sum((-2, -1)))

    def untrusted(self) -> dict[Any, list[SamplingWarning]]:
        """The warnings of each run in a batch that has any, by its index.

        The index is a number after one `vmap`, and a tuple after more, or none.

        >>> result.untrusted()
        {}
        """
        found = {}
        for index, run in zip(np.ndindex(self._batch), self._runs, strict=True):
            if reasons := run._doubts:
                found[index[0] if len(index) == 1 else index] = [
                    SamplingWarning(text, kind) for kind, text in reasons
                ]
        return found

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
    ) -> "Result":
        """A result in which all draws have the same signs and order. It warns if that changes the
        density. The sign of a complex column is its phase. In a batch, each run is aligned alone.

        For a frame, the order is that of its columns. For a `Power`, it is that of a mixture's
        components; their signs are aligned too if the density cannot tell them apart.

        Args:
            name: The parameter that leads. A lone one is "x", and a nested one "pose.turn".
            permute_with: Parameters that follow the order along their last axis, or the leading
                axis of their own `Power`. The first ends up with decreasing means.
            flip_with: Parameters that follow the signs and the rotation too.
            rotate: Also remove a free rotation of the columns.
            labels: Reorder along the leading axis of `name`, even if no parameter follows.
            reorder: False changes only signs. True does so too, if the density is at hand and tells
                the columns apart.
            symmetries: Your own, in place of all the above: functions from a whole position to one
                of equal density. Generators of a finite group are enough. Each draw goes to the
                image in which `name` is nearest to the other draws.

        >>> law = gmc.distributions.Watson([0, 0, 1], 30)
        >>> axial = gmc.sample(jax.random.key(0), law.log_prob, gmc.Sphere(3), sign_flips=True)
        >>> bool(jnp.ptp(axial.align("x").draws[..., 2]) < 1)
        True
        """
        plan = (name, permute_with, flip_with, rotate, labels, reorder, symmetries)
        found = [
            (run.draws, [])
            if failure_of(run)
            else aligned_draws(run._parameters(), run.draws, run._attached.judge, *plan)
            for run in self._runs
        ]
        draws, doubts = zip(*found, strict=True)
        known = (*self._settings.doubts, *dict.fromkeys(x for own in doubts for x in own))
        aligned = dataclasses.replace(
            self,
            draws=to_host_device(stacked(self._batch, list(draws)) if self._batch else draws[0]),
            _settings=dataclasses.replace(self._settings, is_aligned=True, doubts=known),
        )._with(self._attached._replace(deadline=math.inf, verdicts=None))
        # A symmetry that is left belongs to another parameter, which the next call may align.
        left = known if self._batch else aligned._doubts
        warn(doubt for doubt in left if doubt.kind in ("modes", "not_a_symmetry"))
        return aligned

    def to_arviz(
        self,
        *,
        coords: dict[str, Any] | None = None,
        dims: dict[str, str | Sequence[str]] | None = None,
        log_likelihood_fn: Callable[[Tree], Tree] | None = None,
    ) -> Any:
        """An `InferenceData` (ArviZ 0.x) or a `DataTree` (1.x).

        A parameter whose name is that of a dimension, such as "draw", gets a trailing underscore.
        A subspace comes with `<name>_projector`, or above n = 32 `<name>_projector_diagonal`.
        A parameter on a complex space comes as `<name>_real` and `<name>_imag`. A batch has the
        dimension `run` first, or `run_0`, `run_1` and so on.

        Args:
            coords: The labels along each named dimension.
            dims: The names of each parameter's dimensions.
            log_likelihood_fn: Maps one draw to its pointwise log likelihood, an array or a dict.

        >>> result.to_arviz(dims={"x": "axis"}).posterior["x"].dims
        ('chain', 'draw', 'axis')
        """
        parameters, extras = [run._parameters() for run in self._runs], self._attached.extras
        more = extras(self.draws) if extras else Extras({}, {}, {})
        return to_arviz(self.draws, parameters, self.stats, coords, dims, log_likelihood_fn, more)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically. `load` reads it.

        Args:
            path: Used exactly as given.

        >>> result.save("run.npz")
        """
        self._require_concrete()
        storage.write(path, self._contents)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{k}: {np.shape(v)}" for k, v in named_leaves(self.draws).items())
        return f"Result({shapes})"

    def _repr_html_(self) -> str | None:
        return (
            self.summary()._repr_html_()
            if self.stats["lp"].ndim == 2 and self.stats["lp"].size
            else None
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def _contents(self) -> Fields:
        return Fields(**{name.lstrip("_"): x for name, x in self.__getstate__().items()})

    @property
    def _attached(self) -> Attached:
        return vars(self).get("_code", Attached())

    def _with(self, attached: Attached) -> "Result":
        vars(self)["_code"] = attached
        return self

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.stats["lp"].shape[:-2]

    @property
    def _runs(self) -> list["Result"]:
        self._require_concrete()
        return self._members if self._batch else [self]

    @functools.cached_property
    def _members(self) -> list["Result"]:
        return [self[index] for index in np.ndindex(self._batch)]

    @functools.cached_property
    def _in_numpy(self) -> "Result":
        return jax.tree.map(np.asarray, self)

    def _with_draws(self) -> "Result":
        if failure := failure_of(self):
            raise ValueError(f"This run has no draws. {failure.text}")
        return self

    def _require_batch(self) -> None:
        if not self._batch:
            raise TypeError("This Result is one run, not a batch. Its draws are result.draws.")

    def _require_concrete(self) -> None:
        if is_traced(self):
            raise TypeError("This needs concrete draws: return the Result from jit or vmap first.")

    def _require_one_run(self) -> None:
        self._require_concrete()
        if self.stats["lp"].ndim != 2:
            raise ValueError("This Result holds a batch of runs. Pick one: result[i].")

    def _parameters(self) -> dict[str, Parameter]:
        self._require_one_run()
        if not self.stats["lp"].size:
            raise ValueError("This run was saved during warm-up, and has no draws yet. Resume it.")
        return described(self)

    @property
    def _findings(self) -> Findings:
        return Findings._make(np.sum(self._history.search, 0, float))

    @functools.cached_property
    def _doubts(self) -> list[Doubt]:
        self._require_one_run()
        if self._attached.verdicts is not None:
            return self._attached.verdicts.get(0, [])
        return doubts_of(self)


def _texts(run: Result) -> list[str]:
    return [doubt.text for doubt in run._doubts]


def load(path: str | os.PathLike[str]) -> Result:
    """Read a run that `Result.save` wrote, in any format version. Nothing in the file is executed.

    Args:
        path: The file.

    >>> result.save("run.npz")
    >>> gmc.load("run.npz").draws.shape
    (4, 1000, 3)
    """
    return Result(*storage.read(path))

"""Each data set's run: by a plain call or by the traced program, and again if it fails."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.init import is_plain
from gmc_jax.common import xla
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree, stack, take
from gmc_jax.engine.warm_start import fitted_to
from gmc_jax.kernels.target import NoStart
from gmc_jax.manifolds.points import BadPoint
from gmc_jax.results.members import Member
from gmc_jax.results.reading import failure_of
from gmc_jax.results.result import Attached, Result
from gmc_jax.runtime.effort import Effort
from gmc_jax.runtime.memory import bytes_of
from gmc_jax.sampling.many.blocks import block_size, in_blocks
from gmc_jax.sampling.many.data_sets import DataSets
from gmc_jax.sampling.warm import last_positions

# So many data sets get a plain call first, to see what only the host can learn or check.
_PILOTS = 3
# If so many whose data are finite have no start before any has one, the fault is the model's.
_HOPELESS = 16
# Up to so many, plain calls end sooner than the traced program compiles.
FEW = 256


class Door(NamedTuple):
    """The model of a batch."""

    run: Callable[[Any, Any, Tree, Result | None], Result]  # key, args, start and warm start
    attached: Callable[[Any], Attached]  # for a traced run of those args
    key: Hashable  # all that `run` computes, but for its inputs; or None
    effort: Effort
    num_chains: int


class Runs:
    def __init__(
        self, door: Door, sets: DataSets, keys: np.ndarray, warm: Result | None, devices: Any
    ) -> None:
        self._door, self._sets, self._keys, self._devices = door, sets, keys, devices
        self._warm, self._pilots, self._takes_nan = warm, list[Result](), False

    def after(self, done: int) -> Iterator[Result]:
        """In order. The pilots are run in any case, so that a call goes on as it began."""
        firsts = self._first_runs()
        yield from firsts[done:]
        rows = np.arange(max(done, len(firsts)), self._sets.size)
        is_traced = self._are_traced(rows)
        traced = self._traced(rows[is_traced])
        for row, flag in zip(rows.tolist(), is_traced, strict=True):
            if flag:
                run = next(traced)._with(self._door.attached(self._sets[row][0]))
                yield self._or_blank(self._mended(row, run))
            else:
                yield self._or_blank(self._plain(row))

    def _first_runs(self) -> list[Result]:
        outcomes: list[Result | ValueError] = []
        errors = []
        for row in range(self._sets.size):
            outcomes.append(outcome := self._plain(row))
            if isinstance(outcome, Result):
                self._pilots.append(outcome)
                self._takes_nan |= not self._sets.is_finite(row)
            elif self._sets.is_finite(row):
                errors.append(outcome)
            if len(self._pilots) == _PILOTS or (len(errors) == _HOPELESS and not self._pilots):
                break
        if not self._pilots:
            raise [*errors, outcomes[0]][0]  # type: ignore[misc]
        return [*map(self._or_blank, outcomes)]

    def _warm_start(self, row: int) -> Result | None:
        warm = self._warm[row] if self._warm and self._warm._batch else self._warm
        return None if warm and failure_of(warm) else warm

    def _plain(self, row: int, *, is_again: bool = False) -> Result | ValueError:
        (args, start), warm = self._sets[row], self._warm_start(row)
        if is_again and warm:
            recipe, saved = warm._settings.recipe, warm._checkpoint
            if start is None and recipe.starts_choose and warm._settings.embedding is None:
                saved = fitted_to(recipe, saved, self._door.num_chains)
                start = recipe.layout.structure.unflatten(last_positions(recipe.layout, saved))
            warm = None
        key = _key(~self._keys[row] if is_again else self._keys[row])
        try:
            run = self._door.run(key, args, start, warm)
        except (NoStart, BadPoint) as error:
            return error
        return self._mended(row, run) if warm else run

    def _mended(self, row: int, run: Result) -> Result | ValueError:
        """What a whole warm-up has cured in no pilot, it will not cure here."""
        kinds = [{x.kind for x in pilot._doubts} for pilot in self._pilots]
        futile = {"symmetry", *(set.intersection(*kinds) if len(kinds) == _PILOTS else ())}
        has_started = np.isfinite(run.stats["lp"]).all()
        is_final = has_started and all(x.kind in futile for x in run._doubts)
        return run if is_final else self._plain(row, is_again=True)

    def _or_blank(self, outcome: Result | ValueError) -> Result:
        if isinstance(outcome, Result):
            return outcome
        first = self._pilots[0]
        draws, stats, history = jax.tree.map(
            np.zeros_like, (first.draws, first.stats, first._history)
        )
        draws, stats = jax.tree.map(
            lambda x: np.full_like(x, np.nan) if x.dtype.kind in "fc" else x, (draws, stats)
        )
        settings = dataclasses.replace(first._settings, doubts=(Doubt("no_start", str(outcome)),))
        return Result(draws, stats, first._checkpoint, history, settings)

    def _are_traced(self, rows: np.ndarray) -> np.ndarray:
        """Only where a trace can search and check as the pilots did."""
        recipe = self._pilots[0]._settings.recipe
        is_like = recipe.searches == dataclasses.replace(recipe, traced=True).searches
        is_like &= not any(x._settings.doubts for x in self._pilots)
        is_like &= not any(map(np.ma.is_masked, self._sets.own.values()))
        is_worth = self._sets.size > FEW or self._devices or not xla.on_cpu()
        if not (is_like and is_worth and len(rows)):
            return np.zeros(len(rows), bool)
        # Unless NaN means something to the model, a plain call gives up on it far sooner.
        may_start = np.array([self._takes_nan or self._sets.is_finite(row) for row in rows])
        if not (self._warm and self._warm._batch):
            return may_start
        # Each form of warm start would need a program of its own.
        seen: dict[Any, int] = {}
        warms = (self._warm[k]._contents for k in range(self._sets.size))
        forms = np.array([seen.setdefault(Member(*x[2:], ()).form, len(seen)) for x in warms])
        return may_start & (forms[rows] == np.bincount(forms).argmax())

    def _learned(self) -> Result | None:
        """A pilot with a metric that no trace could find."""

        def is_rare(pilot: Result) -> bool:
            recipe, saved = pilot._settings.recipe, pilot._checkpoint
            if pilot._settings.embedding is not None:
                return True
            tables = () if saved.ladder else saved.metric.bind(recipe.layout.blocks).tables
            # A trace has such a table too, of which only some blocks need be members.
            return any(
                not is_plain(recipe, dataclasses.replace(x, blocks=recipe.joint_members))
                for x in tables
            )

        ranked = sorted(self._pilots, key=lambda x: len(x._doubts))
        return next(filter(is_rare, ranked), None)

    def _traced(self, rows: np.ndarray) -> Iterator[Result]:
        sets, door, warm = self._sets, self._door, self._warm or self._learned()
        is_own = bool(warm and warm._batch)

        def own(rows: np.ndarray) -> Tree:
            warms = stack([_bare(warm[k]) for k in rows]) if warm and is_own else None
            return self._keys[rows], take(sets.mapped, rows), warms

        def run(own: Tree, shared: Tree) -> Result:
            return door.run(_key(own[0]), *sets.merged(own[1], shared[0]), own[2] or shared[1])

        shared = (sets.shared, _bare(warm) if warm and not is_own else None)
        size = block_size(sets.size, bytes_of(self._pilots[0]._contents[:2]), self._devices)
        yield from in_blocks(run, own, shared, rows, size, self._devices, door.key, door.effort)


def _key(bits: Any) -> Any:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def _bare(warm: Result) -> Result:
    """Without the draws, which a warm start does not read."""
    draws, stats = take(jax.tree.map(np.asarray, (warm.draws, warm.stats)), (slice(None), slice(0)))
    return dataclasses.replace(warm, draws=draws, stats=stats)

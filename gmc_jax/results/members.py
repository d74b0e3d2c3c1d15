"""The runs of a batch. Their draws are always stacked, and the rest if it has one form."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.state import Row
from gmc_jax.common.trees import Tree, node, stack, static, take
from gmc_jax.common.xla import to_host_device
from gmc_jax.engine.checkpoint import Checkpoint
from gmc_jax.engine.settings import Settings
from gmc_jax.runtime.memory import aligned_zeros


class Fields(NamedTuple):
    """Those of a `Result`."""

    draws: Tree
    stats: dict[str, Any]
    checkpoint: Any
    history: Any
    settings: Settings


class Member(NamedTuple):
    checkpoint: Checkpoint
    history: Row
    settings: Settings
    stats: tuple[str, ...]  # the names of those that it has

    @property
    def form(self) -> Any:
        """Equal for members that can be stacked."""
        leaves, structure = jax.tree.flatten((self.checkpoint, self.history))
        return structure, tuple((x.shape, x.dtype) for x in leaves), self.settings, self.stats


class Roster:
    """As the structure of a pytree, it equals only itself."""

    def __init__(self, members: list[Member]) -> None:
        self.members = members


@node
class Mixed:
    """Stands for the checkpoints of unlike runs. Indexing a batch's arrays picks from `index`."""

    index: Any
    roster: Roster = static()

    @property
    def lone(self) -> Member | None:
        index = self.index
        is_number = isinstance(index, np.integer | np.ndarray | jax.Array)
        is_known = is_number and not (isinstance(index, jax.core.Tracer) or index.ndim)
        is_index = is_known and index.dtype.kind == "i" and 0 <= index < len(self.roster.members)
        return self.roster.members[int(index)] if is_index else None


class Gathering:
    """Has room for `size` runs, which come one at a time."""

    def __init__(self, size: int) -> None:
        self._size, self._members = size, list[Member]()
        self._draws: Tree = None
        self._stats: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._members)

    def add(self, run: Fields) -> None:
        def room(x: Any) -> np.ndarray:
            return aligned_zeros((self._size, *x.shape), x.dtype)

        if not self._members:
            self._draws = jax.tree.map(room, run.draws)
        self._stats |= {name: room(x) for name, x in run.stats.items() if name not in self._stats}
        buffers = (self._draws, {name: self._stats[name] for name in run.stats})
        for buffer, values in zip(*map(jax.tree.leaves, (buffers, run[:2])), strict=True):
            buffer[len(self)] = values
        own = jax.tree.map(np.array, (run.checkpoint, run.history))
        self._members.append(Member(own[0], own[1], run.settings, tuple(sorted(run.stats))))

    def batch(self) -> Fields:
        members, first = [*self._members], self._members[0]
        draws, stats = to_host_device(take((self._draws, self._stats), slice(len(members))))
        if all(x.form == first.form for x in members):
            saved, history = to_host_device(stack([x[:2] for x in members]))
            return Fields(draws, stats, saved, history, first.settings)
        index = np.arange(len(members), dtype=np.int32)
        return Fields(draws, stats, Mixed(index, Roster(members)), None, first.settings)


def in_parts(batch: Fields) -> list[tuple[list[int], Fields]]:
    """A mixed batch as batches of one form, each with its runs' places along the flattened axes."""
    mixed, forms = batch.checkpoint, dict[Any, list[int]]()
    members = [mixed.roster.members[k] for k in np.ravel(mixed.index)]
    draws, stats = jax.tree.map(
        lambda x: np.asarray(x).reshape(len(members), *x.shape[mixed.index.ndim :]), batch[:2]
    )
    for place, member in enumerate(members):
        forms.setdefault(member.form, []).append(place)

    def part(places: list[int]) -> Fields:
        first, rows = members[places[0]], np.array(places)
        saved, history = stack([members[k][:2] for k in places])
        own = {name: stats[name][rows] for name in first.stats}
        return Fields(
            take(draws, rows), own, saved, history, aligned_as(first.settings, batch.settings)
        )

    return [(places, part(places)) for places in forms.values()]


def from_parts(parts: list[tuple[list[int], Fields]], shape: list[int]) -> Fields:
    arrays = [jax.tree.map(np.asarray, part[:4]) for _, part in parts]
    order = sorted(
        (x, k, row) for k, (places, _) in enumerate(parts) for row, x in enumerate(places)
    )
    gathering = Gathering(len(order))
    for _, k, row in order:
        gathering.add(Fields._make((*take(arrays[k], row), parts[k][1].settings)))
    batch = gathering.batch()
    shaped = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), batch[:4])
    return Fields._make((*shaped, batch.settings))


def aligned_as(own: Settings, batch: Settings) -> Settings:
    return dataclasses.replace(own, is_aligned=True) if batch.is_aligned else own

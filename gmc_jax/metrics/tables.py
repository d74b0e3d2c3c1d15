"""The metrics that chains share, and how they and a chain's own scales make its `Partition`."""

from typing import Any

import jax
import numpy as np

from gmc_jax.common.trees import node, static, take
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blend import Blend
from gmc_jax.metrics.partition import Partition
from gmc_jax.metrics.turning import TurningMetric

# What may move a block: "chart" has a funnel's map, and "normal" is a chart about a peak.
# Under "modes" a chain takes the chart of the mode that it has jumped to.
# Files and the rows of a warm-up hold the index.
KINDS = ("scales", "dense", "joint", "chart", "normal", "modes")


@node
class Table:
    """A metric of some blocks for each cluster of chains. A chain's slot is its row."""

    kind: str = static()
    blocks: tuple[int, ...] = static()
    metrics: Any
    members: Any = None  # under a trace, whether it moves each of its blocks; see `Blend`

    @property
    def is_chart(self) -> bool:
        return isinstance(self.metrics, TurningMetric)

    @property
    def turns(self) -> Any:
        is_plain = self.members is None or not self.is_chart
        return self.metrics.turns if is_plain else self.metrics.turns & self.members.any()

    @property
    def rows(self) -> int:
        return len(jax.tree.leaves(self.metrics)[0])

    def pick(self, slot: Any) -> Any:
        """With one row, a single matrix product serves all chains."""
        return take(self.metrics, 0) if self.rows == 1 else self.metrics.pick(slot)

    def own(self, entries: Any) -> tuple[Any, ...]:
        """From an entry for each of the layout's blocks."""
        return tuple(entries[i] for i in self.blocks)


def partition(scales: tuple[Metric, ...], tables: tuple[Table, ...], slots: Any) -> Partition:
    """Of one chain."""

    def shared(table: Table, slot: Any) -> Metric:
        if table.members is None:
            return table.pick(slot)
        return Blend(table.pick(slot), Partition.of_blocks(table.own(scales)), table.members)

    alone = [i for i in range(len(scales)) if not any(i in table.blocks for table in tables)]
    groups: Any = (*alone, *(table.blocks for table in tables))
    return Partition(groups, (*(scales[i] for i in alone), *map(shared, tables, slots)))


def kinds(num_blocks: int, tables: tuple[Any, ...]) -> Any:
    """For each block, the index in `KINDS` of what moves it."""
    found = np.zeros(num_blocks, np.int32)
    for table in tables:
        is_own = np.arange(num_blocks)[:, None] == table.blocks
        is_own = is_own if table.members is None else is_own & table.members[None]
        found = found + is_own.any(1) * np.int32(KINDS.index(table.kind))
    return found

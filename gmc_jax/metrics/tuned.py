"""A metric as named arrays alone: the form in which it leaves a run, for a file or for a kernel.

It holds no manifold's code or numbers, and is bound to those of the run that uses it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.common.trees import node, static
from gmc_jax.flows.base import Motions
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.funnel import Conditional, FunnelMap
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.riders import RiderAnchor
from gmc_jax.flows.tree import TreeAnchor
from gmc_jax.flows.widening import Widening
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.built_in import is_built_in
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.pairs import PairedFrames
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.stiefel import Orthonormal
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blocks.complex_frames import ComplexFrameMetric
from gmc_jax.metrics.blocks.dense import DenseMetric
from gmc_jax.metrics.blocks.frame import FrameMetric
from gmc_jax.metrics.blocks.pose import PoseMetric
from gmc_jax.metrics.catalogue import dense_metric, simple_metric, stack_like
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.partition import Partition
from gmc_jax.metrics.roots import FullRoot, LowRankRoot, PlainRoot
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import SwitchingMetric, TurningMetric

Arrays = dict[str, Any]
_ANCHOR = ("point", "mirror")


class Bound(NamedTuple):
    scales: tuple[Metric, ...]
    tables: tuple[Table, ...] = ()


@node
class StoredTable:
    kind: str = static()
    blocks: tuple[int, ...] = static()
    arrays: Arrays
    rounds: tuple[int, ...] = static(default=())  # of a sparse root

    @property
    def members(self) -> Any:
        return self.arrays.get("members")


class _Code(NamedTuple):
    """Stands for a block that the user's code defines."""

    is_implicit: bool
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return (
            f"{'Implicit' if self.is_implicit else 'a manifold of your own'} of shape {self.shape}"
        )


@node
class TunedMetric:
    spaces: tuple[Any, ...] = static()
    forms: tuple[str, ...] = static()
    scales: tuple[Arrays, ...]
    tables: tuple[StoredTable, ...]

    def __repr__(self) -> str:
        return f"<metric: {', '.join([table.kind for table in self.tables] or self.forms)}>"

    @staticmethod
    def of(blocks: tuple[Manifold, ...], bound: Bound) -> "TunedMetric":
        return TunedMetric(
            spaces_of(blocks),
            tuple(map(_form, bound.scales)),
            tuple(map(_named, bound.scales)),
            tuple(map(stored_table, bound.tables)),
        )

    def bind(self, blocks: tuple[Manifold, ...]) -> Bound:
        own = zip(blocks, self.forms, self.scales, strict=True)
        scales = tuple(_block_metric(*each) for each in own)
        return Bound(scales, tuple(bound_table(blocks, table) for table in self.tables))

    def geometry_for(self, blocks: tuple[Manifold, ...]) -> tuple[Manifold, ...]:
        """What to bind it to, in order to move those blocks; an error if it cannot."""
        wanted = spaces_of(blocks)
        if len(wanted) != len(self.spaces) or not all(map(_serves, self.spaces, wanted)):
            raise ValueError(
                f"This metric was fitted for another manifold: for the blocks {list(self.spaces)}, "
                f"and not for {list(wanted)}."
            )
        return tuple(
            x if isinstance(s, _Code) else s for s, x in zip(self.spaces, blocks, strict=True)
        )


def spaces_of(blocks: tuple[Manifold, ...]) -> tuple[Any, ...]:
    return tuple(
        block
        if is_built_in(block) or isinstance(unwrap(block)[0], PairedFrames)
        else _Code(isinstance(unwrap(block)[0], Implicit), tuple(block.shape))
        for block in blocks
    )


def _serves(fitted: Any, wanted: Any) -> bool:
    """Quaternions are unit vectors, and rotations and subspaces can move as frames do."""
    if fitted == wanted or isinstance(fitted, _Code) or isinstance(wanted, _Code):
        return bool(fitted == wanted)
    (one, counts), (other, wanted_counts) = unwrap(fitted), unwrap(wanted)
    is_alike = any(isinstance(one, x) and isinstance(other, x) for x in (Sphere, Orthonormal))
    is_same_size = (counts, one.shape) == (wanted_counts, other.shape)
    return is_alike and is_same_size and not isinstance(one, Grassmann)


def _form(metric: Metric) -> str:
    single = metric.unstacked
    single = single.turn if isinstance(single, PoseMetric) else single
    if isinstance(single, DenseMetric):
        return "full" if isinstance(single.root, FullRoot) else "low_rank"
    return "frame" if isinstance(single, FrameMetric | ComplexFrameMetric) else "unit"


def _block_metric(block: Manifold, form: str, arrays: Arrays) -> Metric:
    if form in ("unit", "frame"):
        return _filled(simple_metric(block, bool, exact_geodesics=form == "unit"), arrays)
    blank = np.zeros(())
    root = FullRoot(blank, blank) if form == "full" else LowRankRoot(blank, blank, blank)
    return _filled(stack_like(block, dense_metric(unwrap(block)[0], root)), arrays)


def _name(path: Any) -> str:
    return ".".join(entry.name for entry in path if entry.name not in ("single", "root"))


def _named(tree: Any, prefix: str = "") -> Arrays:
    return {prefix + _name(path): x for path, x in jax.tree_util.tree_leaves_with_path(tree)}


def _filled(template: Any, arrays: Arrays) -> Any:
    return jax.tree_util.tree_map_with_path(lambda path, _: arrays[_name(path)], template)


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def stored_table(table: Table) -> StoredTable:
    metrics, arrays = table.metrics, Arrays()
    if isinstance(metrics, Partition):
        for i, metric in zip(table.blocks, metrics.metrics, strict=True):
            arrays |= _named(metric, f"{i}.")
        return StoredTable(table.kind, table.blocks, arrays)
    for i, anchor in zip(table.blocks, metrics.flow.anchors, strict=True):
        names = getattr(anchor, "_fields", _ANCHOR)
        arrays |= {f"{i}.{name}": x for name, x in zip(names, anchor, strict=False)}
    arrays |= _named(metrics.root, "root.") | _named(getattr(metrics.flow, "funnel", None), "map.")
    if table.is_chart:
        arrays |= {"shift": metrics.shift, "scale": metrics.scale}
        arrays |= _named(metrics.widening, "widening.") | _named(
            getattr(metrics, "omega", None), "omega"
        )
    arrays |= _named(table.members, "members")
    return StoredTable(table.kind, table.blocks, arrays, getattr(metrics.root, "rounds", ()))


def bound_table(blocks: tuple[Manifold, ...], stored: StoredTable) -> Table:
    own = [(blocks[i], _under(f"{i}.", stored.arrays)) for i in stored.blocks]
    if stored.kind == "dense":
        each = (_block_metric(b, "full" if "factor" in x else "low_rank", x) for b, x in own)
        return Table(stored.kind, stored.blocks, Partition.of_blocks(each))
    generators = Generators(tuple(block for block, _ in own))
    anchors = tuple(_anchor(x) for _, x in own)
    funnel, arrays = _under("map.", stored.arrays), stored.arrays
    template = FunnelMap(0, 0, 0, 0, Conditional(0, 0, 0, 0))
    chart = Chart(generators, anchors, _filled(template, funnel) if funnel else None)
    root = _root(_under("root.", arrays), stored.rounds)
    if "shift" in arrays:
        widening = _under("widening.", arrays)
        parts = (arrays["shift"], arrays["scale"], Widening(**widening) if widening else None)
        metrics: Any = TurningMetric(chart, root, *parts)
        metrics = SwitchingMetric.of(metrics, arrays["omega"]) if "omega" in arrays else metrics
    else:
        metrics = FlatMetric(chart if funnel else Motions(generators, anchors), root)
    return Table(stored.kind, stored.blocks, metrics, stored.members)


def _anchor(arrays: Arrays) -> tuple[Any, ...]:
    if "ancestors" in arrays or "seats" in arrays:
        return (TreeAnchor if "ancestors" in arrays else RiderAnchor)(**arrays)
    return tuple(arrays[name] for name in _ANCHOR[: len(arrays) or 1])


def _root(arrays: Arrays, rounds: tuple[int, ...]) -> Any:
    if "between" in arrays:
        return SparseRoot(**arrays, rounds=rounds)
    kind = LowRankRoot if "basis" in arrays else FullRoot if "inverse" in arrays else PlainRoot
    return kind(**arrays)

"""The charts between which chains jump, and their weights. Pure, and of fixed shapes."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.jumps import Mixture, Modes
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import TurningMetric

# A chart with over this misfit gets a wider one, with this share of its weight. In d dimensions
# that is wider by e to this power over √d.
_TAILED, _TAIL_SHARE, _WIDENING = 0.03, 0.25, 1.2


class Charted(NamedTuple):
    chart: TurningMetric
    log_volume: Numbers
    log_mass: Numbers
    misfit: Numbers
    top: Coordinates


def jumps_between(
    blocks: tuple[int, ...], rows: Charted, labels: Numbers, count: Numbers, climbs: Numbers
) -> Modes:
    """The first `count` rows are repeated to fill the rest, which become their wider charts.

    Without those, chains would stick in the tails. Half of a mode's weight is its mass, and half
    an equal share.
    """
    xp, chart, slots = namespace(rows, labels), rows.chart, np.arange(len(labels))
    is_first, number, root_size = slots < count, labels.max() + 1, math.sqrt(chart.noise_size)
    masses = xp.nan_to_num(xp.exp(rows.log_mass - rows.log_mass.max()), nan=1) * is_first
    is_same = (labels[:, None] == labels[None]) & is_first[None]
    weights = ((is_same * masses[None]).sum(1) / masses.sum() + 1 / number) / is_same.sum(1) / 2
    has_tail = (rows.misfit > _TAILED) & (xp.where(is_first, count + slots, slots) < len(slots))
    tails = _TAIL_SHARE * weights * has_tail
    weights = xp.where(is_first, weights - tails, tails * (slots < 2 * count))
    widening, dtype = xp.where(is_first, 0, _WIDENING / root_size), chart.scale.dtype
    chart = dataclasses.replace(
        chart, scale=(xp.exp(widening)[:, None] * chart.scale).astype(dtype)
    )
    logs = (xp.log(weights), rows.log_volume + chart.noise_size * widening)
    mixture = Mixture(Table("normal", blocks, chart), *(x.astype(dtype) for x in logs))
    firsts = (labels[None] == (slots % number)[:, None]).argmax(1)
    return Modes(mixture, labels, take(rows.top, firsts), xp.asarray(climbs, np.int32))

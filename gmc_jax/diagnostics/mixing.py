"""A parameter's worst entries, which both the table and the warnings report."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmc_jax.diagnostics.convergence import (
    Mixing,
    mixing,
    num_compared,
    plain_r_hat,
    rough_mixing,
)
from gmc_jax.diagnostics.estimators import MANY_CHAINS
from gmc_jax.diagnostics.quantities import Parameter, Quantities, quantities

R_HAT_LIMIT = 1.05
# However short the chains and however many the entries, this is never put down to chance.
_R_HAT_ALARM = 1.2
ESS_FLOOR = 100
# Chance may raise an alarm in one healthy run of this many, whose ESS is this share of its draws.
_FALSE_ALARMS, _HEALTHY_SHARE = 1e-3, 0.4
# Up to this many numbers, every entry gets the exact statistics at once.
_FEW_NUMBERS = 100_000
# An entry gets them later if its rough ESS is within this factor of the floor, or its rough R-hat
# is half way to the limit. They are taken in batches, the worst first, until one is at fault.
# The first batch holds about so many numbers, and each is twice the last.
_ESS_MARGIN, _BATCH, _FIRST_NUMBERS = 3, 32, 2**21
# Many chains are screened by about this many draws in all, but at least so many of each. Fewer
# draws tend to raise R-hat and lower the ESS, and every suspect is then judged on all of them.
_SCREENED_DRAWS, _FEWEST_SCREENED = 2**16, 4
# Each of many chains may be too short to cross the target, if its draws are at most this alike.
_LIKENESS = 0.9
# Chains agree for the purpose of an alignment if R-hat is under this, which allows slow mixing.
_AGREEMENT = 1.1


class Worst(NamedTuple):
    r_hat: float
    r_hat_entry: int
    ess: float
    ess_entry: int


def r_hat_limit(chains: int, draws: int, entries: int) -> float:
    from scipy.special import chdtri

    usual = 1.01 + 8 / chains / np.sqrt(draws) if chains >= MANY_CHAINS else R_HAT_LIMIT
    groups = num_compared(chains)
    ratio = chdtri(groups - 1, _FALSE_ALARMS / (2 * max(entries, 1))) / (groups - 1)
    by_chance = np.sqrt(1 + ratio * groups / (_HEALTHY_SHARE * chains * draws))
    return float(max(usual, min(by_chance, _R_HAT_ALARM)))


def _views(table: Quantities, entries: np.ndarray) -> list[np.ndarray]:
    is_whole = len(entries) == table.values.shape[-1]
    views = (x for x in (table.values, table.unsigned) if x is not None)
    return [x if is_whole else x[..., entries] for x in views]


def _thinned(table: Quantities) -> Quantities:
    chains, draws, _ = table.values.shape
    step = draws // max(_SCREENED_DRAWS // chains, _FEWEST_SCREENED)
    if chains < MANY_CHAINS or step < 2:
        return table
    values, unsigned = (
        None if x is None else np.ascontiguousarray(x[:, ::step])
        for x in (table.values, table.unsigned)
    )
    return table._replace(values=values, unsigned=unsigned)  # type: ignore[arg-type]


def mixing_of(
    table: Quantities, entries: np.ndarray, estimate: Callable[[np.ndarray], Mixing] | None = None
) -> Mixing:
    """A flip looks like a fresh draw, so each entry must mix up to its sign as well."""
    estimate = estimate or functools.partial(mixing, echo=table.echo)
    first, *rest = map(estimate, _views(table, entries))
    for other in rest:
        first = Mixing(np.fmax(first[0], other[0]), *np.fmin(first[1:], other[1:]))
    return first


def worst_of(
    table: Quantities, entries: np.ndarray, limit: float, floor: float, *, is_shown: bool = False
) -> Worst:
    """If any entry is past the limit or under the floor, so is the one that this gives.

    `is_shown` asks for the table's figures, also when all is well. Otherwise the ESS is the lesser
    of those of an entry and of its spread.
    """

    def figures(found: Mixing) -> tuple[np.ndarray, np.ndarray]:
        return found.r_hat, found.ess if is_shown else np.fmin(found.ess, found.spread_ess)

    chains, draws, _ = table.values.shape
    if chains * draws * len(entries) <= _FEW_NUMBERS or draws < 4 or table.echo > 1:
        return _worst(*figures(mixing_of(table, entries)), entries)
    r_hat, ess = figures(mixing_of(table if is_shown else _thinned(table), entries, rough_mixing))
    by_r_hat, by_ess = np.argsort(-np.nan_to_num(r_hat, nan=np.inf)), np.argsort(ess)
    suspects = [(~(r_hat < (1 + limit) / 2)).sum(), (~(ess > _ESS_MARGIN * floor)).sum()]
    suspects = [max(count, _BATCH * is_shown) for count in suspects]
    if not any(suspects):
        return _worst(r_hat, ess, entries)
    exact = np.array([np.ones(len(entries)), np.full(len(entries), np.inf)])
    done, size = 0, _BATCH if is_shown else max(_FIRST_NUMBERS // (chains * draws), 1)
    while done < max(suspects):
        first, done, size = done, done + min(size, _BATCH), 2 * size
        orders = zip((by_r_hat, by_ess), suspects, strict=True)
        picks = np.union1d(*(order[first : min(done, end)] for order, end in orders))
        exact[:, picks] = figures(mixing_of(table, entries[picks]))
        worst = _worst(exact[0], exact[1], entries)
        if worst.r_hat > limit or (worst.ess < floor and done >= suspects[0]):
            break
    return worst


def _worst(r_hat: np.ndarray, ess: np.ndarray, entries: np.ndarray) -> Worst:
    """An entry that never moved has no R-hat, and is the worst of all."""
    r_hat, ess = np.where(np.isnan(r_hat), np.inf, r_hat), np.where(np.isnan(r_hat), 0, ess)
    return Worst(r_hat.max(), entries[r_hat.argmax()], ess.min(), entries[ess.argmin()])


def disagreement(table: Quantities, worst: Worst, limit: float) -> tuple[int, float] | None:
    """An entry on which the chains disagree, and its R-hat.

    Nested R-hat compares groups of chains. It misses modes that every group falls into alike, so
    many chains are also compared one by one.
    """
    if worst.r_hat > limit:
        return worst.r_hat_entry, worst.r_hat
    (chains, draws, _), entries = table.values.shape, table.judged
    if chains < MANY_CHAINS or draws < 2:
        return None
    lags = np.arange(1, draws)
    limit = max((1 - np.average(_LIKENESS**lags, weights=draws - lags)) ** -0.5, _AGREEMENT)

    def one_by_one(table: Quantities, entries: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.fmax.reduce([*map(plain_r_hat, _views(table, entries))]))

    if not len(entries := entries[one_by_one(_thinned(table), entries) > (1 + limit) / 2]):
        return None
    r_hat = one_by_one(table, entries)
    return (entries[r_hat.argmax()], r_hat.max()) if r_hat.max() > limit else None


def agrees(parameter: Parameter, *, is_strict: bool = False) -> bool:
    table = quantities(parameter)
    if not len(table.judged):
        return True
    limit = max(1 if is_strict else _AGREEMENT, r_hat_limit(*table.values.shape))
    return not disagreement(table, worst_of(table, table.judged, limit, 0), limit)

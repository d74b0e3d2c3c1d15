"""What a search for modes has found, as numbers, which a trace can give too."""

from collections.abc import Iterator
from typing import NamedTuple

from gmc_jax.common.anywhere import Numbers
from gmc_jax.common.doubts import Doubt

# A mode that the given starts do not lead to is warned of from this share of the mass on.
_WORTH_A_WARNING = 0.02


class Findings(NamedTuple):
    climbs: Numbers = 0
    modes: Numbers = 0
    log_copies: Numbers = 0  # of each mode, where that is known
    others: Numbers = 0  # the modes that are not sampled, since no given start leads to them
    their_share: Numbers = 0
    few_visits: Numbers = 0  # to a mode of weight, if they were too few
    is_crowded: Numbers = 0  # not all that have weight got a chart
    is_unbridged: Numbers = 0  # those charts were not enough for the evidence under a trace

    def doubts(self) -> Iterator[Doubt]:
        if self.is_unbridged:
            yield Doubt(
                "evidence",
                "Under jit or vmap the evidence has one bridge, from the charts of the modes and "
                "copies that the search found, and here that was not enough. Make a plain call.",
            )
        if self.is_crowded:
            yield Doubt(
                "mode_search",
                "There are more modes, or copies of them, than can have charts, so their weights "
                "may be wrong. Remove a symmetry from the model, as by ordering its components; or "
                "use tempering=True alone.",
            )
        if self.their_share > _WORTH_A_WARNING:
            yield Doubt(
                "modes",
                f"The draws are only of where the given start leads. The search found "
                f"{self.others:.0f} more mode{'s' * int(self.others > 1)}, with about "
                f"{self.their_share:.0%} of the mass. Give modes=True to sample them all, or "
                "modes=False if this is the one that you mean.",
            )
        if self.few_visits:
            yield Doubt(
                "mode_search",
                f"A mode of weight was reached by only {self.few_visits:.0f} of "
                f"{self.climbs:.0f} climbs, so others may have been missed. Give modes a larger "
                "number of starts, narrow the parameters' range, or add tempering=True.",
            )

"""A dense metric for the blocks that are slow under their scales."""

from gmc_jax.adaptation import price
from gmc_jax.adaptation.candidates.base import Candidate
from gmc_jax.adaptation.refit import refit_table
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.widths import block_sigmas
from gmc_jax.adaptation.windows import Measured
from gmc_jax.fit import dense as dense_fit


class Dense(Candidate):
    kind = "dense"
    _is_tried = False

    def propose(self, best: Measured) -> tuple[Measured, Tuner | None]:
        recipe, tuner = self.recipe, best.tuner
        # Draws on their way give no second moment.
        is_early = best.is_transient and not best.is_refined
        blocks = tuple(i for i in recipe.dense_members if not tuner.kinds[i])
        if self._is_tried or is_early or not (blocks and self.has_time):
            return best, None
        if not self.is_asked_for:
            sigmas = block_sigmas(tuner, best.draws)
            blocks = tuple(
                i for i in blocks if price.is_worth_a_trial(sigmas[i], recipe.dense_surcharge(i))
            )
        if not blocks:
            return best, None
        self._is_tried, table = True, dense_fit.diagonal_table(tuner.tuning.scales, blocks)
        slots = dense_fit.clusters(tuner.point.coordinates, table, best.draws)
        if not (slots.any() or recipe.num_temperatures):
            table = dense_fit.diagonal_table(tuner.tuning.scales, blocks, rows=1)
        return best, self.refit(tuner.with_table(table, slots), best)

    def refit(self, tuner: Tuner, seen: Measured) -> Tuner:
        return refit_table(self.recipe, tuner, self.kind, seen.draws)

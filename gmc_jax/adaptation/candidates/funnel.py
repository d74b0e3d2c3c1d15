"""A chart in which a funnel is non-centred."""

from typing import Any

import numpy as np

from gmc_jax.adaptation import price
from gmc_jax.adaptation.candidates.base import Candidate
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.windows import Measured
from gmc_jax.common.anywhere import copies
from gmc_jax.fit.funnel import blank_chart, fit_chart
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.tables import Table


class FunnelChart(Candidate):
    kind = "chart"

    @property
    def _turns(self) -> bool:
        """Without retries, a chain that turns would stick in the neck."""
        return self.recipe.may_turn and self.recipe.retries

    @property
    def first_step(self) -> float:
        return 2 * super().first_step if self._turns else super().first_step

    def is_urgent(self, best: Measured) -> bool:
        recipe, step = self.recipe, best.tuner.step
        is_allowed = recipe.reparameterize and recipe.metric in ("auto", "joint") and self.has_time
        is_hard = best.gradients > price.FEW_GRADIENTS or (step.instabilities + step.retries).any()
        is_new = not (self.windows.has_tried_a_map or best.tuner.table("chart"))
        return bool(is_allowed and is_new and self.windows.hubs and is_hard)

    def propose(self, best: Measured) -> tuple[Measured, Tuner | None]:
        if not self.is_urgent(best):
            return best, None
        self.windows.has_tried_a_map = True
        return best, self.refit(best.tuner, best)

    def refit(self, tuner: Tuner, seen: Measured) -> Tuner:
        hubs, driver = self.windows.hubs, self.windows.driver
        if hubs is None:
            return tuner

        def with_chart(metric: Any) -> Tuner:
            if not self._turns:
                metric = FlatMetric(metric.flow, PlainRoot(metric.root.factor))
            table = Table(self.kind, hubs.members, copies(metric, 1))
            return tuner.with_table(table, np.zeros(len(tuner.point.value), np.int32))

        driver.prepare(with_chart(blank_chart(hubs, driver.evaluator)))
        metric, gradients = fit_chart(hubs, driver.evaluator)
        self.windows.add_to_last_row(gradients=gradients)
        return with_chart(metric)

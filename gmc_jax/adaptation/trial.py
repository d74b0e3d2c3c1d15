"""The one trial: run a candidate, refine it, and keep whichever metric makes a draw cheaper."""

from gmc_jax.adaptation import pace, price
from gmc_jax.adaptation.candidates.base import Candidate
from gmc_jax.adaptation.candidates.dense import Dense
from gmc_jax.adaptation.candidates.funnel import FunnelChart
from gmc_jax.adaptation.candidates.joint import Joint
from gmc_jax.adaptation.candidates.normal import NormalChart
from gmc_jax.adaptation.climber import Climber
from gmc_jax.adaptation.refit import refit_chart
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.timetable import LEARN, LEARNING, Window
from gmc_jax.adaptation.widths import sigma_by_root
from gmc_jax.adaptation.windows import Measured, Windows
from gmc_jax.peaks.search.plan import Charts

# In the order in which they are asked.
CANDIDATES: tuple[type[Candidate], ...] = (FunnelChart, NormalChart, Joint, Dense)


class Trials:
    def __init__(self, windows: Windows, climber: Climber) -> None:
        self._windows, self._recipe = windows, windows.recipe
        self._candidates = [kind(windows, climber) for kind in CANDIDATES]

    def next_trial(self, best: Measured) -> tuple[Measured, bool]:
        """Of the first candidate that looks worth one; and whether there was any."""
        for candidate in self._candidates:
            best, proposed = candidate.propose(best)
            if proposed is not None:
                return self._trial(proposed, best, candidate), True
        return best, False

    def chart_first(self, charts: Charts) -> Measured | None:
        """The trial of a search's chart, before any scouting. It stays if none could beat it."""
        windows = self._windows
        chart = next(x for x in self._candidates if isinstance(x, NormalChart))
        if not windows.schedule.has(LEARN):
            return None
        tuner = chart.adopt(windows.latest, *charts)
        tuner, log_step = pace.afresh(tuner, chart.first_step)
        window = self.window(LEARNING[1])
        assert window is not None
        seen = windows.measure(pace.set_pace(self._recipe, tuner, window, log_step, 1), window)
        if seen.gradients > self._recipe.stages or windows.has_outgrown(seen.tuner):
            return None
        windows.schedule.skip_scouting()
        return seen

    def window(self, size: int) -> Window | None:
        """Swaps between rungs would look like a slow direction, whatever the metric."""
        window = self._windows.schedule.more(LEARN, size)
        return window and window._replace(swaps=False)

    def _trial(self, proposed: Tuner, best: Measured, candidate: Candidate) -> Measured:
        proposed, log_step = pace.afresh(proposed, candidate.first_step)
        expected = best._replace(tuner=proposed, log_step=log_step, sigma=1)
        if (window := self.window(LEARNING[0])) is None:
            return expected._replace(is_refined=True)
        new = self.refine(self._windows.measure(self._windows.paced(expected), window))
        is_first = candidate.is_asked_for and not best.tuner.table(self._recipe.metric, "normal")
        best = new if is_first else self._cheaper(new, best)
        if not (
            best.tuner.turns and best.gradients > 1 and len(best.draws.values) >= price.LONG_WINDOW
        ):
            return best
        # A map was fitted partly to draws from before it, which had not been down the neck.
        return best._replace(
            tuner=refit_chart(best.tuner, best.draws), draws=best.draws._replace(places=None)
        )

    def refine(self, best: Measured, *, is_thorough: bool = False) -> Measured:
        """Refit in ever longer windows, while that lowers the cost of a draw."""
        windows, last = self._windows, best.window.size
        for size in LEARNING[
            best.window.phase == LEARN : 3 if self._recipe.num_temperatures else None
        ]:
            windows.latest = windows.paced(best)
            # A funnel's map learns only of where the chains have been, so it gains late.
            fewest = 1 if best.tuner.table("normal") else price.FEW_GRADIENTS
            is_cheap = self._is_final(best.tuner) or best.gradients <= fewest
            is_cheap &= not best.tuner.table("chart") or last >= price.LONG_WINDOW
            if (
                best.is_refined
                or windows.has_outgrown(best.tuner)
                or any(candidate.is_urgent(best) for candidate in self._candidates)
                or (is_cheap and not best.is_transient and not is_thorough)
                or not (window := self.window(size))
            ):
                break
            new = windows.measure(self._refitted(best), window)
            # A normal chart's refit is only as noisy as its misfit, so it does no harm.
            is_safe = (
                self._is_final(best.tuner)
                or not best.tuner.shared.tables
                or best.tuner.table("normal")
            )
            new, last = new if is_safe else self._cheaper(new, best), size
            goes_on = is_thorough or new.is_transient or new.tuner.table("chart")
            best = new._replace(
                is_refined=price.is_steady(new.cost, best.cost, size) and not goes_on
            )
        return best._replace(is_refined=True)

    def _refitted(self, best: Measured) -> Tuner:
        tuner = best.tuner
        for candidate in self._candidates:
            tuner = candidate.refit(tuner, best) if tuner.table(candidate.kind) else tuner
        return self._windows.paced(best._replace(tuner=tuner))

    def _is_final(self, tuner: Tuner) -> bool:
        """Whether a refit would change nothing."""
        table = tuner.table("joint")
        is_whole = table is not None and len(table.blocks) == len(tuner.tuning.scales)
        return is_whole and not self._recipe.has_full_root

    def _cheaper(self, new: Measured, old: Measured) -> Measured:
        """Both are priced on the new draws, which have seen more of the target."""
        is_large = new.tuner.table("joint") and not self._recipe.has_full_root
        least_sigma = (
            sigma_by_root(new.tuner, new.draws) if is_large and not old.tuner.shared.tables else 0
        )
        tuner = old.tuner.with_scales(new.tuner.tuning.scales)._replace(point=new.tuner.point)
        old = old._replace(
            tuner=tuner, draws=new.draws._replace(places=None), is_transient=new.is_transient
        )
        old = self._windows.priced(old, least_sigma)
        # σ understates what an uncured funnel costs, so that is charged the work of its cure.
        is_uncured = new.tuner.table("chart") and not old.tuner.table("chart")
        cost = (
            old.gradients * price.work(self._recipe, new.tuner.shared.tables)
            if is_uncured
            else old.cost
        )
        return old if new.cost > cost else new

"""What the trial asks of a kind of metric."""

from typing import ClassVar

from gmc_jax.adaptation.climber import Climber
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.step_size import INITIAL_STEP_SIZE
from gmc_jax.adaptation.timetable import LEARN
from gmc_jax.adaptation.windows import Measured, Windows


class Candidate:
    kind: ClassVar[str]  # of its table; the user asks for it as metric=kind

    def __init__(self, windows: Windows, climber: Climber) -> None:
        self.windows, self.climber, self.recipe = windows, climber, windows.recipe

    def propose(self, best: Measured) -> tuple[Measured, Tuner | None]:
        """A tuner with its table, if one is worth a trial now. A climb may move `best`'s chains."""
        raise NotImplementedError

    def refit(self, tuner: Tuner, seen: Measured) -> Tuner:
        """The tuner, with the table of this kind fitted to the window that was `seen`."""
        raise NotImplementedError

    def is_urgent(self, best: Measured) -> bool:
        """Whether its trial should come before any more refits."""
        return False

    @property
    def first_step(self) -> float:
        return INITIAL_STEP_SIZE

    @property
    def is_asked_for(self) -> bool:
        return self.recipe.metric == self.kind

    @property
    def has_time(self) -> bool:
        return self.is_asked_for or self.windows.schedule.has(LEARN)

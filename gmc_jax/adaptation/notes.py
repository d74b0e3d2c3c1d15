"""What one window of `update` leaves for a later one."""

from typing import NamedTuple

import numpy as np

from gmc_jax.adaptation import length, pace, rungs
from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import Numbers, each, namespace
from gmc_jax.kernels.target import Point


class Notes(NamedTuple):
    """With tempering, each rung has its own."""

    skips_to: Numbers  # the next window that is needed begins here, or later
    is_following: Numbers  # a warm start
    has_scouted: Numbers
    is_learned: Numbers  # another refit would gain little
    # The pace that is held, or that the scales had.
    log_step: Numbers
    length: Numbers
    sigma: Numbers
    # In the last window: σ, and the gradients of a draw.
    widest: Numbers
    gradients: Numbers
    starts: Point

    @staticmethod
    def of(tuner: Tuner, is_following: Numbers, skips_to: Numbers = 0) -> "Notes":
        if tuner.shared.ladder is not None:
            return each(lambda x: Notes.of(x, is_following, skips_to), rungs.by_rung(tuner))
        xp, log_step, longest = namespace(tuner), tuner.step.log_size, tuner.shared.length
        sigma = length.sigma_behind(longest * pace.typical(log_step), tuner.turns)
        flags = (xp.asarray(skips_to, np.int32), xp.asarray(is_following), *[xp.asarray(False)] * 2)
        sigmas = [sigma.astype(longest.dtype)] * 2
        return Notes._make([*flags, log_step, longest, *sigmas, np.inf * longest, tuner.point])

    def needs(self, start: Numbers) -> Numbers:
        """The window that begins there."""
        return start >= self.skips_to.ravel()[0]

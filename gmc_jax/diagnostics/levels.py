"""Whether the chains' mean log densities differ. Copies of one mode have the same."""

import numpy as np

_BATCHES = 10
# Batches whose neighbours are more alike than this are too short to give a standard error.
_LIKENESS = 0.3
# A mean is trusted to within the most that chance gives among the chains, and so many errors more.
_MARGIN = 1.8
# Rounding alone can tell chains apart where the density is flat.
ROUNDING = 1e-3


def level_gap(lp: np.ndarray) -> float:
    """The range of the chains' means, if that is far beyond their errors; and otherwise 0."""
    chains, size = len(lp), lp.shape[1] // _BATCHES
    if chains < 2 or size < 2:
        return 0
    batches = lp[:, -_BATCHES * size :].reshape(chains, _BATCHES, size).mean(2, float)
    means = batches.mean(1)
    gaps = batches - means[:, None]
    squares = (gaps**2).sum(1)
    if (gaps[:, 1:] * gaps[:, :-1]).sum() > _LIKENESS * squares.sum():
        return 0
    # A chain that made one long excursion has a large error of its own.
    errors = np.sqrt(np.maximum(squares, squares.mean()) / (_BATCHES * (_BATCHES - 1)))
    reach = (np.sqrt(2 * np.log(chains)) + _MARGIN) * errors
    return float(np.ptp(means)) if (means - reach).max() > (means + reach).min() + ROUNDING else 0

"""Putting runs together."""

from collections.abc import Iterable
from typing import Any

from gmc_jax.common.trees import named_leaves
from gmc_jax.results.descriptions import is_described_by
from gmc_jax.results.members import Gathering
from gmc_jax.results.result import Attached, Result


def stack(results: Iterable[Result]) -> Result:
    """A batch of those runs, whatever their metrics. `batch[i]` gives one back.

    Args:
        results: Runs on one manifold, with the same numbers of chains and of draws. A batch counts
            as its runs only if it is unpacked, as in `stack([*batch, run])`.

    >>> gmc.stack([result, result]).draws.shape
    (2, 4, 1000, 3)
    """
    runs = list(results)
    if not runs:
        raise ValueError("stack needs at least one run.")
    gathering = Gathering(len(runs))
    for number, run in enumerate(runs):
        if not isinstance(run, Result):
            raise TypeError(f"stack takes Results, but entry {number} is {run!r}.")
        run._require_one_run()
        _check_alike(runs[0], run, number)
        gathering.add(run._contents)
    each = [run._attached for run in runs]
    return Result(*gathering.batch())._with(Attached(of_run=each.__getitem__))


def _check_alike(first: Result, run: Result, number: int) -> None:
    def stored(run: Result) -> Any:
        return {name: (x.shape, x.dtype.name) for name, x in named_leaves(run.draws).items()}

    old, new = first._settings.layout, run._settings.layout
    is_described = (
        is_described_by(x, y) or is_described_by(y, x)
        for x, y in zip(old.factors, new.factors, strict=False)
    )
    if old.names != new.names or not all(is_described):
        raise ValueError(f"Run {number} is on {new.manifold}, but run 0 is on {old.manifold}.")
    if stored(run) != stored(first):
        raise ValueError(
            f"The draws of run {number} are {stored(run)}, but those of run 0 are {stored(first)}."
        )

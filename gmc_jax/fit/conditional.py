"""Fitting each child's law given the hubs, from arrays (draw, child) and (draw, child, hub).

It makes the mean of (s g + z)² least, with g the force. For a normal child that is zero at every
point, so the points need not be draws.
"""

from typing import Any

import numpy as np

from gmc_jax.flows.funnel import Conditional

# A child must lower its loss by this many draws' worth. The ridge is for what no point has seen.
_WORTH_A_CHILD, _RIDGE = 30, 1e-5
_FIRST_STEPS, _LATER_STEPS, _SMALL_GAIN = 20, 8, 1e-3
# The mean log of a squared normal number is this far under the log of its variance.
_LOG_BIAS = 1.27


def widths(values: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """From medians, since a funnel's forces have heavy tails."""
    spread, pull = (np.median(np.abs(x - np.median(x, 0)), 0) for x in (values, forces))
    return np.sqrt(np.where(spread * pull > 0, spread / pull, 1))


def _unpack(x: Any) -> Conditional:
    return Conditional(x[:, 0], x[:, 1:-4], x[:, -4], x[:, -3:])


def _solve(design: Any, wanted: Any, damping: Any, pull: Any = 0) -> Any:
    """Damped least squares for each child. `design` is (child, parameter, draw)."""
    count, identity = design.shape[-1], np.eye(design.shape[1])
    gram = np.nan_to_num(design @ design.mT / count, posinf=0, neginf=0)
    gram = gram + (_RIDGE + damping * gram.diagonal(0, 1, 2))[..., None] * identity
    return np.linalg.solve(gram, design @ wanted.T[..., None] / count + pull)[..., 0]


class ConditionalFit:
    """It works in units in which the first points are about standard."""

    def __init__(self, values: Any, forces: Any, hubs: Any) -> None:
        self._unit, self._middle = widths(values, forces), np.median(values, 0)
        self._mean, self._spread = hubs.mean(0), np.where(hubs.std(0) > 0, hubs.std(0), 1)
        _, g, a = self._points = self._standard(values, forces, hubs)
        inputs = np.concatenate([np.ones_like(a[..., :1]), a], -1)
        line = _solve(inputs.transpose(1, 2, 0), np.log(g**2 + 1e-12) + _LOG_BIAS, 0)
        cap = np.quantile((inputs * line).sum(-1), 0.05, axis=0)[:, None] - 1
        self._first = self._x = np.concatenate([line, cap, np.zeros((len(line), 3))], 1)
        self._improve(_FIRST_STEPS)

    def add(self, values: Any, forces: Any, hubs: Any) -> None:
        pairs = zip(self._points, self._standard(values, forces, hubs), strict=True)
        self._points = tuple(map(np.concatenate, pairs))
        self._improve(_LATER_STEPS)

    @property
    def law(self) -> Conditional:
        law, log_scale = _unpack(self._x), -2 * np.log(self._unit)
        slopes = law.slopes / self._spread
        centres = law.centres * self._unit[:, None] + self._middle[:, None] * [1, 1, 0]
        level = law.level - (slopes * self._mean).sum(1)
        return Conditional(level + log_scale, slopes, law.cap + log_scale, centres)

    def _standard(self, values: Any, forces: Any, hubs: Any) -> tuple[Any, ...]:
        values = (values - self._middle) / self._unit
        return values, forces * self._unit, (hubs - self._mean) / self._spread

    def _improve(self, steps: int) -> None:
        """By damped Gauss-Newton steps, for the children that still gain."""
        x, points, own = self._x.copy(), self._points, np.arange(len(self._x))

        def state(x: Any) -> tuple[Any, ...]:
            """The errors, the loss, and what the slopes need."""
            (u, g, a) = points
            centre, log_width, share = _unpack(x.astype(u.dtype)).at(a)
            width = np.exp(log_width)
            z, pull = (u - centre) / width, width * g
            ridge = _RIDGE * ((x - self._first[own]) ** 2).sum(1)
            loss = np.nan_to_num(((z + pull) ** 2).mean(0), nan=np.inf) + ridge
            return z + pull, loss, (z - pull) / 2, width, share

        now, damping = state(x), np.full((len(x), 1), 1e-3)
        left = now[1].copy()
        for _ in range(steps):
            slopes, ridge = (
                _slopes(x[own], points[2], *now[2:]),
                _RIDGE * (x - self._first)[own, :, None],
            )
            tried = x[own] - _solve(slopes, now[0], damping, ridge)
            new = state(tried)
            gains, goes_on = new[1] < now[1], ~(np.abs(new[1] - now[1]) < _SMALL_GAIN)
            x[own[gains]], left[own[gains]] = tried[gains], new[1][gains]
            if not goes_on.any():
                break
            now = tuple(np.where(gains, a, b)[..., goes_on] for a, b in zip(new, now, strict=True))
            damping = (damping * np.where(gains, 0.1, 10)[:, None])[goes_on]
            points, own = tuple(each[:, goes_on] for each in points), own[goes_on]
        self._x, (u, g, _) = x, self._points
        unmapped = 2 * (u.std(0) * g.std(0) + ((u - u.mean(0)) * g).mean(0))
        self.is_child = unmapped - left > _WORTH_A_CHILD / len(u) * left


def _slopes(x: Any, a: Any, gap: Any, width: Any, share: Any) -> Any:
    """Of the errors, as (child, parameter, draw)."""
    x = x.astype(a.dtype)
    between = np.sqrt(share * (1 - share))
    # How the centre moves with t.
    lead = share * (1 - share) * (x[:, -2] - x[:, -3]) + x[:, -1] * between * (0.5 - share)
    in_t, in_cap = gap * share - lead / width, gap * (1 - share) + lead / width
    in_centres = [-weight / width for weight in (1 - share, share, between)]
    columns = [in_t, *(in_t * a.transpose(2, 0, 1)), in_cap, *in_centres]
    return np.stack([column.T for column in columns], 1)

"""The integral of a density, from the draws of a run and as many rungs as it takes."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import copies
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import take
from gmc_jax.diagnostics.bridge import Bridge, Rung, bridge, next_beta
from gmc_jax.diagnostics.convergence import FEWEST_DRAWS, mixing
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.manifolds.power import unwrap
from gmc_jax.peaks.groups import Group, Leaves
from gmc_jax.peaks.symmetries import find_group
from gmc_jax.runtime.density import Density
from gmc_jax.runtime.programs import run_once
from gmc_jax.sampling import reference as references
from gmc_jax.sampling.options import NO_SEARCH, SampleCall
from gmc_jax.sampling.reference import Reference
from gmc_jax.sampling.sample import run, sample, with_defaults

# A span will do with this overlap, and a lone one if its error is also under this.
LEAST_OVERLAP, _SMALL_ERROR = 0.1, 0.04
_MOST_RUNGS = 100
# A bridge reads draws with at most so many numbers in all, but at least so many draws.
_NUMBERS, _FEWEST = 4_000_000, 400
_TRIED_POSITIONS, _STRETCH = 12, 100
# What a rung may warn of with no harm: the ratios that it is read for are the same in all copies.
OF_COPIES = ("symmetry", "possible_symmetry")
# Chains are in one copy of one mode if their log ratios and their means agree to this R-hat.
_AGREEMENT = 1.2


class Integral:
    def __init__(
        self, density: Density, layout: Layout, tuner: Tuner, draws: Leaves, key: Any
    ) -> None:
        """`draws` are the leaves of positions (chain, draw)."""
        self._density, self._layout, self._tuner, self._key = density, layout, tuner, key
        self._probe, self._rng = (
            Evaluator(density, layout),
            np.random.default_rng(np.asarray(jax.random.bits(key, (4,)))),
        )
        chains, count = draws[0].shape[:2]
        thin = max(1, chains * count // max(_NUMBERS // layout.dimension, _FEWEST))
        self._draws = [
            np.asarray(x)[:, :: min(thin, max(count // (2 * FEWEST_DRAWS), 1))] for x in draws
        ]
        flat = _flat(self._draws)
        some = take(flat, self._rng.choice(len(flat[0]), _TRIED_POSITIONS))
        if tuner.jumps and tuner.shared.modes:
            peaks = self._probe.positions(tuner.shared.modes.peaks)
            some = [np.concatenate(x) for x in zip(some, peaks, strict=True)]
        self.whole_group = find_group(layout, self._probe.logdensity, some)
        self._reference = references.of_warm_up(layout, tuner)
        if tuner.jumps and self._reference:
            modes = list(self._in_each_chart(self._reference, _STRETCH))
        else:
            # In a short stretch a chain seldom goes from one copy to another.
            modes = [take(self._draws, (k, slice(-_STRETCH, None))) for k in range(min(chains, 4))]
        self.group, self._stays = self.whole_group.about(modes)
        self.log_copies = self.group.log_order - self._stays.log_order
        self.are_apart, self.rungs, self.doubts = False, 0, dict[str, Doubt]()

    def estimate(self) -> Bridge:
        """By one bridge from a law near the posterior, if that will do."""
        draws, q = self._draws, self._reference
        if q is None:
            # A law must not be fitted to the draws that judge it.
            half = draws[0].shape[1] // 2
            early, draws = (take(draws, (slice(None), x)) for x in (slice(half), slice(half, None)))
            centre = take(_flat(early), slice(1))
            for _ in range(2 * bool(self.group.families)):
                centre = [x.mean(0, keepdims=True) for x in self.group.folded(_flat(early), centre)]
            folded = self._probe.coordinates(self.group.folded(_flat(early), centre))
            q = references.fitted_to(self._layout, folded, self._tuner)
            centres = [centre]
        else:
            centres = list(self._in_each_chart(q, 1, width=0))
        ends = self._ends(q, draws, self.group, centres)
        found, copies_log = bridge(ends), self.log_copies
        is_good = found.overlap > LEAST_OVERLAP and found.error < _SMALL_ERROR
        if not (is_good or self._tuner.jumps or self.are_apart):
            if self.group.families:
                # From a law that has the same symmetry, every copy is counted without being named.
                early = _flat(take(self._draws, (slice(None), slice(self._draws[0].shape[1] // 2))))
                mixed = self._probe.coordinates(self.whole_group.scrambled(early, self._rng))
                q, copies_log = references.fitted_to(self._layout, mixed, None, is_wide=True), 0
                late = take(self._draws, (slice(None), slice(self._draws[0].shape[1] // 2, None)))
                ends = self._ends(q, late, Group(), [])
            found = bridge([ends[0], *self._rungs_between(q, *ends), ends[1]])
        return found._replace(log_ratio=found.log_ratio + copies_log)

    def _in_each_chart(self, q: Reference, count: int, width: float = 1) -> Iterator[Leaves]:
        assert q.mixture is not None
        point = self._tuner.point
        others = copies(take(point.coordinates, (0,) * point.value.ndim), count)
        for k in range(q.mixture.table.rows):
            chart = take(q.mixture.table.metrics, k)
            z = width * self._rng.standard_normal((count, chart.noise_size), point.value.dtype)
            yield self._probe.positions(q.mixture.placed(chart, z, others)[0])

    def _canonical(
        self, q: Reference, positions: Leaves, centres: list[Leaves]
    ) -> tuple[Leaves, np.ndarray]:
        """Each position's copy that is nearest to a chart's centre, and whether it is that."""
        each = [self.group.fold(positions, centre) for centre in centres]
        fits = [q.parts(self._probe.coordinates(x))[:, k] for k, (x, _) in enumerate(each)]
        best = np.argmax(fits, 0), np.arange(len(positions[0]))
        found = [(folded, self._stays.holds(elements)) for folded, elements in each]
        return jax.tree.map(lambda *x: np.stack(x)[best], *found)

    def _ratios(self, q: Reference, coordinates: Coordinates) -> np.ndarray:
        ratios = self._probe(coordinates).value.astype(float) - q.log_density(coordinates)
        return np.where(np.isnan(ratios), -np.inf, np.minimum(ratios, 1e30))

    def _ends(self, q: Reference, draws: Leaves, group: Group, centres: list[Leaves]) -> list[Rung]:
        """Those of q and of the posterior, which is cut down to the canonical positions."""
        lead, positions = draws[0].shape[:2], _flat(draws)
        own, is_inside = q.draw(
            self._rng, max(len(positions[0]), _FEWEST), self._tuner.point.value.dtype
        )
        if group.families:
            # The cell is all that lies nearer to a centre than to any other copy of it.
            positions = self._stays.scrambled(self._canonical(q, positions, centres)[0], self._rng)
            is_inside &= self._canonical(q, self._probe.positions(own), centres)[1]
        coordinates = self._probe.coordinates(positions)
        top = Rung(1, self._ratios(q, coordinates).reshape(lead))
        if centres and lead[1] >= FEWEST_DRAWS:
            is_subspace = [isinstance(unwrap(x)[0], Grassmann) for x in self._layout.factors]
            seen: Any = [
                x.real.reshape(*lead, -1)
                for x, skip in zip(positions, is_subspace, strict=True)
                if not skip
            ]
            seen = np.concatenate([top.ratios[..., None], *seen], -1)
            self.are_apart = bool(
                np.nanmax(mixing(seen[..., np.ptp(seen, (0, 1)) > 0]).r_hat, initial=1) > _AGREEMENT
            )
        return [Rung(0, np.where(is_inside, self._ratios(q, own), -np.inf)[None]), top]

    def _rungs_between(self, q: Reference, rung: Rung, top: Rung) -> Iterator[Rung]:
        """Each is a run of its own, which begins with the tuning of the one before."""
        layout, density = self._layout, self._density
        space = (*(layout.factors[i] for i in layout.curved), *layout.blocks[len(layout.curved) :])
        plain, target = Layout.of(space), density.code.target(layout, density.data)

        @jax.custom_jvp
        def value(coordinates: Coordinates) -> Any:
            return target(coordinates).value

        @value.defjvp
        def slope(primals: Any, tangents: Any) -> Any:
            point = target(primals[0])
            return point.value, sum(map(jnp.vdot, point.gradient, tangents[0]))

        def logdensity(position: Any, beta: Any) -> Any:
            coordinates = plain.coordinates(position)
            return beta * value(coordinates) + (1 - beta) * q.log_density(coordinates)

        def walls(position: Any, _: Any) -> Any:
            return target.margins and target.margins(plain.coordinates(position))

        starts = q.draw(self._rng, _FEWEST, self._tuner.point.value.dtype)[0]
        starts = take(starts, np.argsort(-self._ratios(q, starts))[:4])
        options: dict[str, Any] = {
            "initial_position": run_once(None, jax.vmap(plain.position), starts)
        }
        count = min(
            max(_NUMBERS // layout.dimension, _FEWEST) // 4, max(top.ratios.size // 2, 1000)
        )
        while np.isfinite(rung.ratios).any() and self.rungs < _MOST_RUNGS:
            last = bridge([rung, top])
            if last.overlap > 3 * LEAST_OVERLAP and self.rungs:
                return
            beta, self.rungs = next_beta(rung), self.rungs + 1
            options |= {"args": (np.asarray(beta),), "num_samples": count, "progress": False}
            options |= {"modes": NO_SEARCH, "thin": 1}
            options |= {"inequalities": target.margins and walls, "record": plain.coordinates}
            key = jax.random.fold_in(self._key, self.rungs)
            result = run(SampleCall(**with_defaults(sample, key, logdensity, space, **options)))
            draws = [np.asarray(x) for x in result.draws]
            rung = Rung(beta, self._ratios(q, tuple(_flat(draws))).reshape(draws[0].shape[:2]))
            options = {"warm_start": result}
            for kind, text in result._doubts:
                if not (kind in OF_COPIES and self.whole_group.families):
                    opening = f"In the evidence's run at the inverse temperature {beta:.3g}: "
                    self.doubts.setdefault(kind, Doubt(kind, opening + text))
            yield rung


def _flat(draws: Leaves) -> Leaves:
    return [x.reshape(-1, *x.shape[2:]) for x in draws]

"""Stan, through stanli. A program's parameters are those of the `Expansion`, in the same order."""

import functools
import time
from pathlib import Path

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.expansion import Expansion, constrain
from benchmarks.measure import Run, give_up_after
from benchmarks.models.cases import starts
from gmc_jax.manifolds.power import map_leading, unwrap

_PROGRAMS = Path(__file__).parents[1] / "models" / "stan"
_OPTIONS = {"fast_math": True}
# Eigenvectors have no derivative where columns are of equal length.
_STRETCH = 0.05


@functools.cache
def _translated(name):
    import stanli

    text = (_PROGRAMS / f"{name}.stan").read_text()
    return stanli.stan_to_mir(text, include_paths=[str(_PROGRAMS)], **_OPTIONS)


def program(name, data, start):
    """Rotations are charted about their `start`."""
    import stanli

    turns = {"turn": "anchor", "turns": "anchors"}
    data = data | {turns[x]: np.asarray(start[x], float) for x in turns if x in (start or ())}
    return stanli.Model(mir=_translated(name), data=data, **_OPTIONS)


def in_stan_order(expansion, vector, stretch=0.0):
    """Stan reads a matrix by columns. Stretching those unequally leaves their frame as it is."""

    def ravel(space, part):
        if type(space) is not gmc.Stiefel:
            return np.ravel(part)
        return np.ravel(part * (1 + stretch * np.arange(space.p)), "F")

    return np.concatenate([*map(ravel, expansion.spaces, expansion.unravel(vector))])


def parameters(fit, manifold, chains):
    """Each is (chain, draw, ...)."""
    names = {name: name for name in manifold} if isinstance(manifold, dict) else "x"
    return jax.tree.map(lambda name: fit[name].reshape(chains, -1, *fit[name].shape[1:]), names)


def positions(found, manifold, start):
    """Stan has mapped all but frames and rotations."""

    def mapped(space, draws, anchor):
        base, counts = unwrap(space)
        if not isinstance(base, gmc.Stiefel | gmc.SpecialOrthogonal):
            return draws
        one = map_leading(lambda z, anchor: constrain(base, z, anchor)[0], len(counts))
        return map_leading(lambda z: one(z, anchor), 2)(draws)

    return jax.tree.map(mapped, manifold, found, found if start is None else start)


def sample(model, size, seed, inits, metric):
    options = {"chains": size.chains, "warmup": size.warmup, "samples": size.draws}
    return model.sample(
        **options, seed=seed + 1, inits=inits, metric=metric, parallel_chains=1, refresh=0
    )


def stanli_nuts(case, size, *, metric):
    if not case.in_stan:
        raise SystemExit("This case has no Stan program.")
    expansion = Expansion(case)
    began = time.perf_counter()
    model = program(*case.in_stan, case.start)
    compilation = time.perf_counter() - began

    def run(seed):
        vectors = expansion.vectors(starts(case, seed, size.chains))
        inits = np.array([in_stan_order(expansion, x, _STRETCH) for x in vectors])
        give_up_after(size.chain_seconds * size.chains)
        began = time.perf_counter()
        fit = sample(model, size, seed, inits, metric)
        seconds = time.perf_counter() - began
        give_up_after(0)
        found = parameters(fit, case.model.manifold, size.chains)
        draws = positions(found, case.model.manifold, case.start)
        return Run(
            draws, seconds, float(fit["n_leapfrog__"].sum()), warns=bool(sum(fit.divergences))
        )

    run.compilation = lambda: compilation
    return run

"""Every cell of the manual's table of what works with what."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, ROOT, assert_mean

SPHERE = gmc.Sphere(3)
OPTIONS = {
    "inequalities": lambda x: x[1],
    "equalities": lambda x: x[0],
    "modes": True,
    "tempering": 3,
    "sign_flips": True,
}


def one_peak(x):
    return 4 * x[2]


def two_peaks(x):
    return jnp.logaddexp(40 * x[2] + np.log(2), -40 * x[2])


def density_for(*options):
    return two_peaks if "modes" in options else one_peak


def exact(*options):
    """The mean and the log evidence, by the midpoint rule."""
    polar = (np.arange(500)[:, None] + 0.5) * np.pi / 500
    angles = (np.arange(400) + 0.5) * np.pi / 200
    areas = np.sin(polar) * (np.pi / 500) * (np.pi / 200)
    if "equalities" in options:
        angles, areas = np.array([0.5, 1.5]) * np.pi, 1
    x = np.stack(
        np.broadcast_arrays(
            np.sin(polar) * np.cos(angles), np.sin(polar) * np.sin(angles), np.cos(polar)
        )
    )
    weights = areas * np.exp(np.asarray(density_for(*options)(x), float))
    weights *= (x[1] > 0) | ("inequalities" not in options)
    return (weights * x).sum((1, 2)) / weights.sum(), np.log(weights.sum())


def cells():
    page = (ROOT / "docs/limits.md").read_text("utf-8").partition("## What works with what")[2]
    lines = [x for x in page.partition("\n## ")[0].splitlines() if x.startswith("| ")]
    header, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return [
        (row[0].removesuffix("=True"), column, answer)
        for row in rows
        for column, answer in zip(header[1:], row[1:], strict=True)
        if answer
    ]


@functools.cache
def plain(option):
    return gmc.sample(KEY, density_for(option), SPHERE, **{option: OPTIONS[option]})


def draws_with(option, other, folder):
    options, density = {option: OPTIONS[option]}, density_for(option, other)
    functions = {name: x for name, x in options.items() if callable(x)}

    def run(**more):
        return gmc.sample(KEY, density, SPHERE, **options, **more).draws

    if other == "jit":
        return jax.jit(lambda: run())()
    if other == "jit, warm start":
        return jax.jit(lambda start: run(warm_start=start, num_warmup=0))(plain(option))
    if other == "resume":
        plain(option).save(folder / "run.npz")
        return gmc.resume(gmc.load(folder / "run.npz"), density, num_samples=100, **functions).draws
    if other == "evidence":
        found = gmc.evidence(KEY, density, SPHERE, **options)
        assert abs(found.log_evidence - exact(option)[1]) < 4.5 * found.error < 0.3
        return found.result.draws
    if other == "NumPyro":
        import numpyro

        import gmc_jax.numpyro

        def model():
            numpyro.factor("all", density(numpyro.sample("x", gmc_jax.numpyro.Uniform(SPHERE))))

        options |= {name: lambda p, f=f: f(p["x"]) for name, f in functions.items()}
        return gmc_jax.numpyro.sample(KEY, model, **options).draws["x"]
    return run(kernel="nuts") if other == "NUTS" else run(**{other: OPTIONS[other]})


@pytest.mark.slow
@pytest.mark.parametrize(("option", "other", "answer"), cells())
def test_a_cell(option, other, answer, tmp_path, float32):
    if answer == "no":
        with pytest.raises(ValueError, match=option):
            draws_with(option, other, tmp_path)
        return
    assert answer == "yes"
    assert_mean(draws_with(option, other, tmp_path)[..., 1:], exact(option, other)[0][1:])


def test_the_table_has_every_option():
    assert {option for option, *_ in cells()} == set(OPTIONS)

"""Every cell of the manual's table of what works with what."""

import functools

import jax
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, ROOT, assert_mean, vmf_mean

SPHERE = gmc.Sphere(3)
OPTIONS = {
    "inequalities": lambda x: x[1],
    "equalities": lambda x: x[0],
    "modes": True,
    "tempering": 3,
    "sign_flips": True,
}


def density(x):
    return 4 * x[2]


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
    return gmc.sample(KEY, density, SPHERE, **{option: OPTIONS[option]})


def draws_with(option, other, folder):
    options = {option: OPTIONS[option]}
    functions = {name: x for name, x in options.items() if callable(x)}

    def run(**more):
        return gmc.sample(KEY, density, SPHERE, **options, **more).draws

    if other == "jit":
        return jax.jit(lambda: run(metric="frame"))()
    if other == "jit, warm start":
        return jax.jit(lambda start: run(warm_start=start, num_warmup=0))(plain(option))
    if other == "resume":
        plain(option).save(folder / "run.npz")
        return gmc.resume(gmc.load(folder / "run.npz"), density, num_samples=100, **functions).draws
    if other == "evidence":
        found = gmc.evidence(KEY, density, SPHERE, **options)
        exact = np.log(np.pi * np.sinh(4) / (1 + (option == "inequalities")))
        assert abs(found.log_evidence - exact) < 4.5 * found.error < 0.3
        return found.result.draws
    if other == "NumPyro":
        import numpyro

        import gmc_jax.numpyro

        def model():
            numpyro.sample("x", gmc_jax.numpyro.VonMisesFisher([0, 0, 1], 4))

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
    size = 2 if "equalities" in (option, other) else 3
    assert_mean(draws_with(option, other, tmp_path)[..., 2], vmf_mean(size, 4))


def test_the_table_has_every_option():
    assert {option for option, *_ in cells()} == set(OPTIONS)

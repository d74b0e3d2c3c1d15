"""The bias of Algorithm 1 as printed, and acceptance as the step shrinks.

Run `python -m benchmarks.holbrook`.
"""

import warnings

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import means_and_errors, table

SPHERE, MASS = gmc.Sphere(3), np.array([1.0, 4.0, 16.0])


def run(kernel, count=20_000):
    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position, info.acceptance_rate)

        return jax.lax.scan(step, kernel.init([0, 0, 1]), jax.random.split(key, count))[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))


def kernels(density, step_size, steps):
    given = (density, SPHERE, step_size, steps)
    with warnings.catch_warnings(action="ignore"):
        printed = gmc.holbrook(*given, MASS, algorithm=1, as_printed=True)
    return {
        "Algorithm 1 as printed": printed,
        "Algorithm 1, corrected": gmc.holbrook(*given, MASS, algorithm=1),
        "Algorithm 2": gmc.holbrook(*given, MASS),
        "dense metric": gmc.hmc(*given, metric=MASS),
        "M = I": gmc.hmc(*given),
    }


def biased_moments():
    """E[x²] under 1 / Det(ΠMΠ), by quadrature; the height on a sphere is uniform."""
    heights, weights = np.polynomial.legendre.leggauss(200)
    cosine = np.cos(np.linspace(0, np.pi, 400, endpoint=False))[:, None] ** 2
    ring = 1 - heights**2
    squares = np.stack([ring * cosine, ring * (1 - cosine), heights**2 + 0 * cosine], -1)
    density = weights / (squares @ (1 / MASS))
    return np.tensordot(density, squares, 2) / density.sum()


def main():
    jax.config.update("jax_enable_x64", True)
    rows = [["π / Det, by quadrature", *(f"{x:.3f}" for x in biased_moments()), ""]]
    for name, kernel in kernels(lambda x: 0.0, 0.2, 5).items():
        means, errors = means_and_errors(run(kernel)[0] ** 2)
        rows.append([name, *(f"{x:.3f}" for x in means), f"{errors.max():.3f}"])
    print("Uniform target, M = diag(1, 4, 16); every true moment is 1/3")
    print(table(["", "E x₁²", "E x₂²", "E x₃²", "error"], rows))

    counts, rates = (3, 12, 48), {}
    for steps in counts:
        for name, kernel in kernels(lambda x: 10 * x[2], 0.6 / steps, steps).items():
            rates.setdefault(name, []).append(f"{run(kernel, 5000)[1].mean():.4f}")
    print("\nAcceptance on log π = 10 x₃, for a trajectory of length 0.6")
    print(table(["", *(f"{n} steps" for n in counts)], [[k, *v] for k, v in rates.items()]))


if __name__ == "__main__":
    main()

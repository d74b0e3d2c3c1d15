"""The evidence and the weights of modes against known answers: `python -m benchmarks.evidence`."""

import argparse
import warnings

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import figure, machine, smallest_ess, table, table_row, timed
from benchmarks.models.integrals import INTEGRALS, separated

MIXTURES = [(2, 2, False), (10, 3, True), (10, 5, False), (100, 2, True), (100, 5, False)]


def integral_row(name, keys):
    target, seeds = INTEGRALS[name](), [*map(jax.random.key, range(keys))]
    options = target.options or {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        runs = [timed(gmc.evidence, key, *target[:2], **options) for key in seeds]
    with warnings.catch_warnings(action="ignore"):
        plain = min(timed(gmc.sample, key, *target[:2], **options)[1] for key in seeds[:2])
    gaps, errors = np.array([(x.log_evidence - target.truth, x.error) for x, _ in runs]).T
    cells = [
        name,
        f"{np.abs(gaps).max():.3f}",
        f"{errors.max():.3f}",
        f"{(np.abs(gaps) < 2 * errors).sum()} of {keys}",
    ]
    cells += [max(x.rungs for x, _ in runs), figure(np.median([x for _, x in runs])), figure(plain)]
    return [*cells, ", ".join(sorted({str(getattr(x.message, "kind", "")) for x in caught})) or "-"]


def mixture_row(size, count, on_sphere, keys):
    target, weights, peaks = separated(size, count, on_sphere)
    rates, gaps, found = [], [0], []
    leads = {"num_chains": count, "initial_position": peaks * (1 if on_sphere else 3.5 * size**0.5)}
    for key in map(jax.random.key, range(keys)):
        result = gmc.sample(key, *target[:2], modes=True, **leads if size > 10 else {})
        found.append(len(result.modes) == count)
        if found[-1]:
            is_in = result.stats["mode"][..., None] == np.arange(count)
            rates.append(1000 * smallest_ess(is_in) / result.stats["n_steps"].sum())
            gaps += [
                abs(x.weight - w) / x.error for x, w in zip(result.modes, weights, strict=True)
            ]
    cells = [f"{target.manifold}{', with leads' * (size > 10)}", count, f"{sum(found)} of {keys}"]
    return [*cells, figure(min(rates, default=np.nan)), f"{max(gaps):.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", choices=INTEGRALS, default=list(INTEGRALS))
    parser.add_argument("--no-mixtures", action="store_true")
    parser.add_argument("--keys", type=int, default=8)
    options = parser.parse_args()
    header = [
        "target",
        "largest miss",
        "largest error",
        "within two errors",
        "rungs",
        "seconds",
        "sample, s",
    ]
    print(table([*header, "warnings"], []))
    for name in options.targets:
        print(table_row(integral_row(name, options.keys)), flush=True)
    header = [
        "space",
        "modes",
        "all found",
        "label's least ESS per 1,000 gradients",
        "largest miss, in errors",
    ]
    print("", table(header, []), sep="\n")
    for case in [] if options.no_mixtures else MIXTURES:
        print(table_row(mixture_row(*case, options.keys)), flush=True)
    print(machine())


if __name__ == "__main__":
    main()

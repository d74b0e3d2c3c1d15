"""The defaults on large sparse models, in float32: `python -m benchmarks.large --help`."""

import argparse
import resource
import time
import warnings

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import (
    compiled,
    figure,
    in_new_process,
    lesser_ess,
    machine,
    means_and_errors,
    parse_or_answer,
    table,
    table_row,
    timed,
)
from benchmarks.models.data import MissingData, find
from benchmarks.models.large import LARGE, graph_arguments, ring_road
from gmc_jax.common.machine import num_cores


def gradient_seconds(model, position):
    """In a compiled loop, in which each gradient depends on the last."""

    def step(x, args):
        slopes = jax.grad(model.logdensity_fn)(x, *args)
        return jax.tree.map(lambda x, slope: x + 1e-30 * slope, x, slopes)

    given = jax.device_put((position, model.args))
    loop = compiled(
        lambda x, args: jax.lax.fori_loop(0, 100, lambda _, x: step(x, args), x), *given
    )
    return min(timed(loop, *given)[1] for _ in range(3)) / 100


def measure(name, folder, key, draws):
    """A first call. `name` is a model's, or the length of a ring road."""
    model, watch = ring_road(name) if isinstance(name, int) else LARGE[name](folder)
    options = {"args": model.args, "record": watch, "num_samples": draws}
    jax.block_until_ready(jax.random.key(key))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with warnings.catch_warnings(record=True, action="always") as caught:
        result, seconds = timed(
            gmc.sample,
            jax.random.key(key),
            *model[:2],
            initial_position=model.initial_position,
            **options,
        )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with warnings.catch_warnings(action="ignore"):
        more, later = timed(
            gmc.resume, result, model.logdensity_fn, **options | {"num_samples": 30}
        )
    values, kept = np.asarray(result.draws, float), float(result.stats["n_steps"].sum())
    start = model.initial_position
    start = gmc.Product(model.manifold).random_point(jax.random.key(0)) if start is None else start
    gradients = kept + sum(row.gradients for row in result.warmup)
    step = later / float(more.stats["n_steps"][:, draws:].sum())
    return {
        "dimension": gmc.Product(model.manifold).dimension,
        "rate": 1000 * (ess := lesser_ess(values)) / kept,
        "ess": ess,
        "seconds": seconds,
        "step": step,
        "set_up": seconds - kept * step,
        "gradient": (each := gradient_seconds(model, start)),
        "in_gradients": gradients * each / min(num_cores(), 4),
        "memory": memory / 1e6,
        "added_memory": (memory - before) / 1e6,
        "warnings": [x.message.kind for x in caught if x.category is gmc.SamplingWarning],
        "means": np.array(means_and_errors(values)).tolist(),
        "variances": np.array(means_and_errors((values - values.mean((0, 1))) ** 2)).tolist(),
    }


def _run(*arguments):
    return in_new_process("benchmarks.large", *arguments)


def _median(runs, name):
    return np.median([run[name] for run in runs])


def _gap(runs, other):
    """The greatest of all means' and variances', in Monte Carlo errors."""
    pairs = [(np.array(run[x]), np.array(other[x])) for run in runs for x in ("means", "variances")]
    return max(np.abs((a[0] - b[0]) / np.hypot(a[1], b[1])).max() for a, b in pairs)


def models(options):
    header = ["model", "dimensions", "ESS per 1,000 gradients", "worst key", "a gradient, ms"]
    print(table([*header, "first call, s", "over its gradients", "GB", "gap", "warnings"], []))
    for name in options.models:
        try:
            LARGE[name](options.data)
        except MissingData as error:
            print(f"Skipping {name}: {error}")
            continue
        runs = [_run(name, options.data, key, options.draws) for key in range(options.keys)]
        gap = np.nan
        if options.longer:
            gap = _gap(runs, _run(name, options.data, 99, options.longer * options.draws))
        numbers = [
            _median(runs, "rate"),
            min(run["rate"] for run in runs),
            1000 * _median(runs, "gradient"),
            _median(runs, "seconds"),
        ]
        numbers += [numbers[-1] / _median(runs, "in_gradients"), _median(runs, "memory"), gap]
        kinds = ", ".join(kind for run in runs for kind in run["warnings"]) or "-"
        print(
            table_row([name, f"{runs[0]['dimension']:,}", *map(figure, numbers), kinds]), flush=True
        )


def growth(options):
    small, large = (_run(count, None, 0, options.draws) for count in (1000, 10_000))
    units = {
        "a step, ms": ("step", 1e3),
        "set-up, s": ("set_up", 1),
        "memory, GB": ("added_memory", 1),
    }
    rows = [
        [label, *map(figure, (unit * small[x], unit * large[x], large[x] / small[x]))]
        for label, (x, unit) in units.items()
    ]
    print(table(["", "1,000 poses", "10,000 poses", "ratio"], rows))


def laplace(name, folder):
    """GTSAM's places and their sds, from our start; and its seconds."""
    import gtsam

    model, watch = LARGE[name](folder)
    start = np.concatenate(
        [[*graph_arguments(name, folder)["fixed"].values()], model.initial_position["poses"]]
    )
    graph, values = gtsam.readG2o(str(find(folder, f"g2o/{name}.g2o")))[0], gtsam.Values()
    for k, pose in enumerate(start):
        values.insert(k, gtsam.Pose2(*pose[:2, 2], np.arctan2(pose[1, 0], pose[0, 0])))
    graph.add(
        gtsam.PriorFactorPose2(0, values.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-6))
    )
    began = time.perf_counter()
    values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    marginals = gtsam.Marginals(graph, values)
    poses = np.array([values.atPose2(int(k)).matrix() for k in model.ids])
    body = np.array([marginals.marginalCovariance(int(k))[:2, :2] for k in model.ids])
    seconds, sds = time.perf_counter() - began, 0 * poses
    sds[:, :2, 2] = np.sqrt((poses[:, :2, :2] @ body * poses[:, :2, :2]).sum(-1))
    return watch({"poses": poses}), watch({"poses": sds}), seconds


def against_gtsam(options):
    header = ["graph", "gmc_jax, s", "GTSAM, s", "its mean is off by, sd", "our error, sd"]
    print(table([*header, "its sd over ours"], []))
    for name in ("kitti_05", "intel"):
        run, (means, sds, seconds) = (
            _run(name, options.data, 0, options.draws),
            laplace(name, options.data),
        )
        ours = np.sqrt(run["variances"][0])
        numbers = [run["seconds"], seconds, np.max(np.abs(means - run["means"][0]) / ours)]
        numbers.append(np.max(run["means"][1] / ours))
        ratios = f"{np.min(sds / ours):.2f} to {np.max(sds / ours):.2f}"
        print(table_row([name, *map(figure, numbers), ratios]), flush=True)


def main():
    tasks = {"models": models, "growth": growth, "gtsam": against_gtsam}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="?", choices=tasks, default="models")
    parser.add_argument("--data", default=".")
    parser.add_argument("--models", nargs="+", choices=LARGE, default=list(LARGE))
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument(
        "--longer", type=int, default=0, help="check against a run this much longer"
    )
    options = parse_or_answer(parser, measure)
    tasks[options.task](options)
    print(machine())


if __name__ == "__main__":
    main()

"""Clocks, scores and the record of the machine."""

import argparse
import importlib.metadata
import json
import os
import platform
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.common.xla import SAFE, known

AXES = {"chain_axis": 0, "draw_axis": 1}
MORE_OPTIONS = {}
# For the processes of a benchmark that counts gradients, and no seconds.
COMPILATION_CACHE = {
    "JAX_COMPILATION_CACHE_DIR": os.environ.get(
        "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / "results" / "compiled")
    )
}


class Size(NamedTuple):
    chains: int
    warmup: int
    draws: int
    chain_seconds: int = 0  # the most that one chain may take, where they run one after another


class Run(NamedTuple):
    draws: Any  # (chain, draw, ...)
    seconds: float  # warm-up and sampling, compiled
    gradients: float  # while sampling
    warns: bool = False  # of a divergence, or for gmc_jax of anything


def timed(function, *arguments, **options):
    began = time.perf_counter()
    outcome = jax.block_until_ready(function(*arguments, **options))
    return outcome, time.perf_counter() - began


def give_up_after(seconds):
    """The process then ends. With 0 it does not, and nor does it on Windows."""
    if hasattr(signal, "alarm"):
        signal.alarm(seconds)


def compiled(function, *arguments):
    """With our option for sums, which makes a costly density faster, and any in `MORE_OPTIONS`."""
    return (
        jax.jit(function, compiler_options=known(SAFE | MORE_OPTIONS)).lower(*arguments).compile()
    )


def _columns(values):
    values = np.asarray(values, np.float64)
    return values.reshape(*values.shape[:2], -1)


def _arviz():
    """Late, since `benchmarks.devices` must run without it."""
    from arviz_stats.base import array_stats

    return array_stats


def smallest_ess(values):
    return float(_arviz().ess(_columns(values), **AXES).min())


def ess_of_means(values):
    return _arviz().ess(_columns(values), method="mean", **AXES)


def lesser_ess(values):
    """Of the entries and of their squared deviations. Long trajectories flatter the first."""
    values = _columns(values)
    return min(smallest_ess(values), smallest_ess((values - values.mean((0, 1))) ** 2))


def largest_r_hat(values):
    return float(_arviz().rhat(_columns(values), **AXES).max())


def means_and_errors(values):
    columns, shape = _columns(values), np.shape(values)[2:]
    return columns.mean((0, 1)).reshape(shape), _arviz().mcse(columns, **AXES).reshape(shape)


def in_new_process(module, *arguments, limit=None, **environment):
    """What `python -m module --call` prints as JSON; None if it is stopped at `limit` seconds."""
    command = [sys.executable, "-m", module, "--call", json.dumps(arguments)]
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, check=True, timeout=limit, env=os.environ | environment
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout)


def parse_or_answer(parser, function):
    """The options; unless `in_new_process` is asking, which gets what `function` gives."""
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        print(json.dumps(function(*json.loads(options.call))))
        sys.exit()
    return options


def use_one_core(index=0):
    """For this thread, and the threads and processes that it starts. Only Linux can do this."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[index]])


def machine(*packages):
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    device = jax.devices()[0]
    hardware = processor if device.platform == "cpu" else device.device_kind
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    return f"{hardware}; Python {platform.python_version()}, {', '.join(versions)}"


def table_row(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def table(header, rows):
    return "\n".join(map(table_row, [header, ["---"] * len(header), *rows]))


def figure(number):
    """Three significant digits, without an exponent."""
    return f"{float(f'{number:.3g}'):,.10g}" if np.isfinite(number) else "-"

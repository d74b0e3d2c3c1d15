"""Compile an accelerator's loops for an H100 with no card, and count what they launch.

`make h100` installs XLA's CUDA compiler in an environment of its own, and runs this.
"""

import argparse
import collections
import importlib.util
import os
import re
import tempfile
from pathlib import Path

import jax
from jax.experimental import topologies

import gmc_jax as gmc
from benchmarks.devices.loops import LOOPS, force_accelerator, runner_after, warmed
from benchmarks.measure import table, table_row
from gmc_jax.common import xla

_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}
HEADER = [
    "loop",
    "launches in a step",
    "loops in a step",
    "conditionals in a step",
    "cuSOLVER calls",
    "loops and conditionals on the host",
]
_CONTROL = ("While", "Conditional")


def card():
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = f"gpu_device_info {{ {fields} }} dnn_version_info {{ major: 9 minor: 12 }} "
    config += 'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def thunks(function, examples):
    """XLA's list of what a program launches: each one's kind, those around it, and its text."""
    there = card()
    blanks = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), examples
    )
    with tempfile.TemporaryDirectory() as folder, xla.full_precision():
        options = {"xla_dump_to": folder, "xla_dump_hlo_pass_re": "thunk|command.buffer"}
        jax.jit(function, compiler_options=options).lower(*blanks).compile()
        (path,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        lines = re.findall(r"^( *)\d+: k(\w+)(.*)", path.read_text(), re.MULTILINE)
    found, around = [], []
    for number, (indent, kind, text) in enumerate(lines):
        around = [x for x in around if x[0] < len(indent)]
        found.append((kind, [x[1:] for x in around], text))
        around.append((len(indent), kind, number))
    return found


def on_the_host(found):
    """Outside a CUDA graph, each of these waits for a flag at every turn."""
    return sum(
        kind in _CONTROL and all(x[0] != "CommandBuffer" for x in around)
        for kind, around, _ in found
    )


def row(name, model, metric):
    runner, state = runner_after(warmed(model, metric), model, 1024)
    plain = thunks(*runner.loop(state))
    # The loops are over draws, transitions, retries and steps. The last has the most inside it.
    inside = collections.defaultdict(list)
    for kind, around, text in plain:
        if len(loops := [x for x in around if x[0] == "While"]) >= 4:
            inside[loops[3]].append((kind, text))
    step = max(inside.values(), key=len)
    kinds = collections.Counter(kind for kind, _ in step)
    launches = len(step) - sum(kinds[kind] for kind in (*_CONTROL, "CommandBuffer"))
    solvers = sum("solver" in text.lower() for _, text in step)
    counts = [launches, *(kinds[kind] for kind in _CONTROL), solvers]
    return [name, *counts, on_the_host(plain)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", nargs="*", choices=LOOPS, default=list(LOOPS))
    parser.add_argument("--g2o", nargs="*", type=Path, default=[], help="pose graphs to add")
    options = parser.parse_args()
    cuda = importlib.util.find_spec("nvidia.cu13").submodule_search_locations[0]
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={cuda}"
    jax.config.update("jax_platforms", "cpu")
    force_accelerator()
    print(f"JAX {jax.__version__}\n{table(HEADER, [])}")
    for name in options.loops:
        print(table_row(row(name, LOOPS[name][0](), LOOPS[name][1])), flush=True)
    for path in options.g2o:
        model = gmc.models.pose_graph(**gmc.models.read_g2o(path))
        print(table_row(row(path.stem, model, "auto")), flush=True)


if __name__ == "__main__":
    main()

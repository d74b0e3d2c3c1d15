import shutil
import subprocess

import numpy as np
import pytest

from tests.support import run_python

SET_UP = """
import os, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
"""
CHECK = """
import gmc_jax as gmc
from tests.support import assert_mean, vmf, vmf_mean
key, sphere, exact = jax.random.key(0), gmc.Sphere(3), [0, 0, vmf_mean(3, 10)]
"""


@pytest.mark.slow
def test_chains_spread_over_devices_that_do_not_divide_them():
    code = """
assert jax.device_count() == 3
result = gmc.sample(key, vmf, sphere, num_chains=5, devices=jax.devices())
assert_mean(result.draws, exact)
assert len(np.unique(result.draws[:, -1, 0])) == 5
alone = gmc.sample(key, vmf, sphere, num_chains=5)
np.testing.assert_allclose(result.draws, alone.draws, atol=1e-4)
tempered = gmc.sample(key, vmf, sphere, devices=3, tempering=3)
assert_mean(gmc.resume(tempered, vmf, num_samples=500, devices=2).draws, exact)
traced = jax.jit(lambda key: gmc.sample(key, vmf, sphere, devices=3, metric="frame"))(key)
assert_mean(traced.draws, exact)
"""
    run_python(SET_UP + CHECK + code, XLA_FLAGS="--xla_force_host_platform_device_count=3")


def private_network():
    """A command prefix under which there is a loopback interface and nothing else."""
    for flags in (["-n", "-u"], ["-r", "-n", "-u"]):
        prefix = ["unshare", *flags]
        if (
            shutil.which("unshare")
            and not subprocess.run([*prefix, "true"], capture_output=True).returncode
        ):
            return prefix
    pytest.skip("no network namespace can be made here, and gloo would pick its own address")


@pytest.mark.slow
def test_chains_spread_over_two_processes(tmp_path):
    worker = """
address = "127.0.0.1:29500"
jax.distributed.initialize(
    address, 2, int(sys.argv[1]), coordinator_bind_address=address,
    cluster_detection_method="deactivate", initialization_timeout=120,
)
"""
    work = """
assert (jax.device_count(), jax.local_device_count()) == (2, 1)
result = gmc.sample(key, vmf, sphere, num_chains=3, devices=jax.devices())
assert_mean(result.draws, exact)
pulls, options = np.geomspace(2, 100, 21), {"devices": jax.devices(), "metric": "frame"}
batch = gmc.sample_many(key, vmf, sphere, args=(pulls,), modes=False, **options)
assert_mean(np.moveaxis(batch.draws[..., 2], 0, -1), vmf_mean(3, pulls))
np.save(f"{os.environ['FOLDER']}/{sys.argv[1]}.npy", np.r_[result.draws, batch.draws[:, 0]])
"""
    launcher = """
import fcntl, os, socket, struct, subprocess, sys
assert [name for _, name in socket.if_nameindex()][0] == "lo"
socket.sethostname("localhost")
SET_FLAGS, UP_AND_LOOPBACK = 0x8914, 0x49
fcntl.ioctl(socket.socket(), SET_FLAGS, struct.pack("16sH22x", b"lo", UP_AND_LOOPBACK))
direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
workers = [subprocess.Popen([sys.executable, "-c", sys.argv[1], i], env=direct) for i in "01"]
sys.exit(any([worker.wait() for worker in workers]))
"""
    # Files, since what two processes print to one pipe can interleave.
    code = SET_UP + worker + CHECK + work
    run_python(launcher, code, prefix=private_network(), FOLDER=str(tmp_path))
    np.testing.assert_array_equal(np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))

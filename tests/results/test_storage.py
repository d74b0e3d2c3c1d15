import json
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import (
    KEY,
    ROOT,
    assert_mean,
    assert_same,
    ellipsoid,
    has_array,
    ignore_doubts,
    listen,
    run_python,
    spd,
    vmf,
    vmf_mean,
)
from tests.table import CHARTS, CURVED

pytestmark = ignore_doubts
MANIFOLD = {"axes": gmc.Stiefel(3, 2), "rest": (gmc.Sphere(3), gmc.Positive(2))}
SET_UP = """
import sys, warnings, jax
jax.config.update("jax_enable_x64", True)
from tests.results.test_storage import *
"""


def density(p, pull=3.0):
    x, y = p["rest"]
    return pull * jnp.trace(p["axes"]) + vmf(x) + jnp.sum(jnp.log(y) - y)


def run(num_samples, **options):
    return gmc.sample(KEY, density, MANIFOLD, num_warmup=100, num_samples=num_samples, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "run.npz"
    run(30, thin=2).save(path)
    return path


@pytest.mark.slow
def test_a_run_resumed_in_a_new_process_equals_an_unbroken_one(saved, tmp_path):
    code = "gmc.resume(gmc.load(sys.argv[1]), density, num_samples=20).save(sys.argv[2])"
    run_python(SET_UP + code, saved, tmp_path / "longer")
    resumed, whole = gmc.load(tmp_path / "longer"), run(50, thin=2)
    assert_same((resumed.draws, resumed.stats), (whole.draws, whole.stats))
    assert resumed.manifold == MANIFOLD
    assert str(resumed.summary()) == str(whole.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"metric": "dense", "kernel": "nuts"},
        {"metric": spd(3), "record": jnp.sum},
        {"metric": "joint", "sign_flips": True},
        {"metric": "joint", "tempering": 3},
    ],
    ids=["learned dense", "given and recorded", "joint with flips", "joint and tempered"],
)
def test_other_kinds_of_run_resume_too(options, tmp_path, float32):
    def sample(count):
        return gmc.sample(KEY, vmf, gmc.Sphere(3), num_warmup=100, num_samples=count, **options)

    sample(10).save(tmp_path / "run.npz")
    loaded = gmc.load(tmp_path / "run.npz")
    resumed = gmc.resume(loaded, vmf, num_samples=10, record=options.get("record"))
    assert_same(resumed.draws, sample(20).draws)


@pytest.mark.slow
def test_every_manifold_survives_a_file(tmp_path):
    manifold = [
        *CHARTS,
        gmc.Circle(2),
        gmc.Grassmann(3, 1),
        *CURVED[-3:-1],
        gmc.Implicit(ellipsoid, 3),
    ]

    def normal(position):
        return -sum(jnp.sum(x**2) for x in position)

    result = gmc.sample(KEY, normal, manifold, num_chains=1, num_warmup=0, num_samples=8)
    result.save(tmp_path / "run.npz")
    loaded = gmc.load(tmp_path / "run.npz")
    assert loaded.manifold[:-1] == manifold[:-1]
    assert str(loaded.summary()) == str(result.summary())
    with pytest.raises(ValueError, match="manifold="):
        gmc.resume(loaded, normal, num_samples=2)
    assert gmc.resume(loaded, normal, num_samples=2, manifold=manifold).draws[-1].shape == (
        1,
        10,
        3,
    )


def test_what_cannot_be_resumed_is_noticed(saved):
    loaded = gmc.load(saved)
    with pytest.raises(ValueError, match="different density"):
        gmc.resume(loaded, density, args=(3.001,), num_samples=5)
    with pytest.raises(ValueError, match="aligned"):
        gmc.resume(loaded.align("axes"), density, num_samples=5)
    with jax.enable_x64(False):
        assert gmc.load(saved).draws["axes"].dtype == np.float64
        with pytest.raises(ValueError, match="jax_enable_x64"):
            gmc.resume(gmc.load(saved), density, num_samples=5)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "metric"),
    [
        ("1", "frame"),
        ("1_dense", "dense"),
        ("1_tempered", "frame"),
        ("2_joint", "joint"),
        ("3_joint", "joint"),
        ("4_tempered", "joint"),
        ("5_joint", "joint"),
        ("6_joint", "joint"),
        ("7_joint", "joint"),
    ],
)
def test_a_file_of_each_version_opens_and_resumes(name, metric):
    path = ROOT / f"tests/fixtures/version_{name}.npz"
    loaded, raw = gmc.load(path), dict(np.load(path))
    assert json.loads(raw["header"].tobytes())["version"] == int(name[0])
    assert loaded.metric["axes"] == metric
    assert (loaded.tempering is not None) == ("tempered" in name)
    assert loaded.manifold == MANIFOLD
    assert_same(jax.tree.leaves(loaded.draws), [raw[f"draws/{i}"] for i in range(3)])
    assert_same(loaded.stats, {k[6:]: x for k, x in raw.items() if k.startswith("stats/")})
    longer = gmc.resume(loaded, density, num_samples=1000)
    assert_same(longer.draws["axes"][:, :10], loaded.draws["axes"])
    assert longer.stats["acceptance_rate"][:, 10:].mean() > 0.7
    assert_mean(longer.draws["rest"][1], 2)


def two_modes(x):
    return jnp.logaddexp(200 * x[0] + jnp.log(0.2), 200 * x[1] + jnp.log(0.8))


@pytest.mark.parametrize("version", [6, 7])
def test_a_file_with_modes_resumes_and_is_a_warm_start(version):
    loaded = gmc.load(ROOT / f"tests/fixtures/version_{version}_modes.npz")
    longer = gmc.resume(loaded, two_modes, num_samples=1000)
    assert "2 modes" in str(longer.summary())
    assert_mean(longer.draws[..., 0] > 0.5, 0.2)
    warm = gmc.sample(KEY, two_modes, gmc.Sphere(3), warm_start=loaded)
    assert_mean(warm.draws[..., 0] > 0.5, 0.2)


@pytest.mark.slow
def test_a_file_of_version_6_with_equalities_resumes():
    loaded = gmc.load(ROOT / "tests/fixtures/version_6_equalities.npz")
    longer = gmc.resume(loaded, lambda x: 4 * x[2], equalities=lambda x: x[0], num_samples=1000)
    assert_same(longer.draws[:, :10], loaded.draws)
    assert_mean(longer.draws[..., 2], vmf_mean(2, 4))


def swaying(p):
    places = p["poses"][:, :2, 2]
    steps = jnp.diff(places, axis=0, prepend=0) - p["poses"][:, :2, 0]
    turns = jnp.diff(p["poses"][:, :2, 0], axis=0, prepend=np.eye(2)[:1])
    return 4 * p["z"][0].real - 5000 * jnp.sum(steps**2) - 50 * jnp.sum(turns**2)


@pytest.mark.slow
def test_a_file_of_version_4_with_a_sparse_root_a_tree_and_walls_resumes():
    loaded = gmc.load(ROOT / "tests/fixtures/version_4_sparse.npz")
    assert has_array(loaded, "between")
    assert has_array(loaded, "ancestors")
    longer = gmc.resume(loaded, swaying, inequalities=lambda p: p["z"][1].imag, num_samples=1500)
    assert_same(longer.draws["z"][:, :10], loaded.draws["z"])
    assert longer.draws["z"][..., 1].imag.min() >= 0
    assert_mean(longer.draws["z"][..., 0].real, vmf_mean(4, 4))


@pytest.mark.slow
def test_a_small_change_beside_a_large_likelihood_is_noticed(float32):
    def target(p, y, pull):
        return -jnp.sum((y - p[1]) ** 2) / 2 + pull * p[0][2]

    def rewritten(p, y, pull):
        return -jnp.sum((y[::-1] - p[1]) ** 2) / 2 + pull * p[0][2] + (p[0] @ p[0] - 1)

    y, manifold = np.random.default_rng(0).normal(size=100_000), (gmc.Sphere(3), gmc.Euclidean())
    first = gmc.sample(KEY, target, manifold, args=(y, 1.5), num_warmup=100, num_samples=10)
    with pytest.raises(ValueError, match="different density"):
        gmc.resume(first, target, args=(y, 1.49), num_samples=5)
    assert gmc.resume(first, rewritten, args=(y, 1.5), num_samples=5).draws[1].shape == (4, 15)


@pytest.mark.slow
def test_a_manifold_with_other_options_is_noticed():
    first = gmc.sample(KEY, vmf, gmc.Implicit(ellipsoid, 3), num_warmup=0, num_samples=2)
    with pytest.raises(ValueError, match="The run was made on"):
        gmc.resume(first, vmf, manifold=gmc.Implicit(ellipsoid, 3, conditioned=True), num_samples=2)


def test_an_old_checkpoint_is_moved_aside_and_any_dtype_is_read_back(tmp_path):
    path, options = tmp_path / "run.npz", {"record": lambda x: x.astype(jnp.bfloat16)}
    first = gmc.sample(KEY, vmf, gmc.Sphere(3), checkpoint=path, **options)
    heard = listen(
        gmc.sample, KEY, vmf, gmc.Sphere(3), checkpoint=path, num_samples=200, **options
    )[1]
    (moved,) = set(tmp_path.iterdir()) - {path}
    assert moved.name in heard["checkpoint"]
    assert_same(gmc.load(moved).draws, first.draws)
    assert gmc.load(path).draws.dtype == jnp.bfloat16


def test_bad_files_get_clear_errors(saved, tmp_path):
    path, whole, arrays = tmp_path / "bad.npz", saved.read_bytes(), dict(np.load(saved))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    newer = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    middle = len(whole) // 4
    for write, message in (
        (lambda: path.write_bytes(whole[:-100]), "cut short"),
        (lambda: path.write_bytes(b""), "cut short"),
        (
            lambda: path.write_bytes(whole[:middle] + b"\xff" * 999 + whole[middle + 999 :]),
            "damaged",
        ),
        (lambda: path.write_text("a,b\n1,2\n"), "not a run"),
        (lambda: np.savez(path, x=np.ones(3)), "not a run"),
        (lambda: np.savez(path, header=np.array([{}])), "not a run"),
        (lambda: np.savez(path, **newer), "version 99.*Upgrade"),
    ):
        write()
        with pytest.raises(ValueError, match=message):
            gmc.load(path)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    before, loaded = saved.read_bytes(), gmc.load(saved)
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        loaded.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        run(10, checkpoint=saved.parent / "missing" / "run.npz")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "interrupt"])
def test_a_stopped_run_keeps_its_draws(stop, tmp_path):
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
options = dict(num_samples=10**6, thin=500, checkpoint=sys.argv[1], checkpoint_seconds=0)
print(gmc.sample(KEY, vmf, gmc.Sphere(3), **options).draws.shape[1])
"""
    path = tmp_path / "run.npz"
    with run_python(SET_UP + code, path, wait=False) as process:
        try:
            # A slow machine also saves during warm-up, with no draws.
            while not (path.exists() and gmc.load(path).draws.size):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            process.send_signal(stop)
            # The whole run would take hours.
            printed, warned = process.communicate(timeout=120)
        finally:
            process.kill()
    loaded = gmc.load(path)
    kept = loaded.draws.shape[1]
    if stop == signal.SIGINT:
        assert printed.strip() == str(kept), warned
        assert "Interrupted after" in warned
    whole = gmc.sample(KEY, vmf, gmc.Sphere(3), num_samples=kept + 3, thin=500)
    assert_same(gmc.resume(loaded, vmf, num_samples=3).draws, whole.draws)


@pytest.mark.parametrize("name", ["3_mapped", "5_joint"])
def test_a_file_that_lacks_any_entry_is_damaged(name, tmp_path):
    entries = dict(np.load(ROOT / f"tests/fixtures/version_{name}.npz"))
    for missing in set(entries) - {"header"}:
        np.savez(tmp_path / "run.npz", **{k: x for k, x in entries.items() if k != missing})
        with pytest.raises(ValueError, match="damaged"):
            gmc.load(tmp_path / "run.npz")


@pytest.mark.slow
def test_each_run_of_an_old_batch_resumes_under_the_metric_that_it_chose(float32):
    def tied(p, pull, tie):
        return pull * p["x"][2] - tie * (p["y"][0] - p["y"][1]) ** 2 - (p["y"] ** 2).sum() / 2

    batch = gmc.load(ROOT / "tests/fixtures/version_6_batch.npz")
    runs = [(1.0, 0.0, "frame frame"), (1.0, 500.0, "frame joint"), (100.0, 500.0, "joint joint")]
    for k, (pull, tie, metrics) in enumerate(runs):
        old = jax.tree.map(lambda x, k=k: x[k], batch)
        assert list(old.metric.values()) == metrics.split()
        result = gmc.resume(old, tied, args=(pull, tie), num_samples=1000)
        assert result.stats["n_steps"].mean() < 6
        assert_mean(result.draws["x"][..., 2], vmf_mean(3, pull))
        assert_mean(np.diff(result.draws["y"]) ** 2, 2 / (1 + 4 * tie))

"""The defaults on targets that no rule was tuned on, and the judge of those runs."""

import copy
import json

import jax
import numpy as np
import pytest
from scipy import signal

from benchmarks import gate
from benchmarks.random_targets.doors import DOORS
from benchmarks.random_targets.families import FAMILIES, member
from benchmarks.random_targets.judge import RIGHT, SILENT, excess, judge
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("float32")


def assert_right(name, door, count):
    runs = [judge(name, door, seed) for seed in range(count)]
    assert not [run for run in runs if run.verdict != RIGHT]


@pytest.mark.parametrize("name", FAMILIES)
def test_a_plain_call_is_right(name):
    assert_right(name, "plain", 4)


@pytest.mark.parametrize("door", [x for x in DOORS if x not in ("plain", "vmap")])
def test_every_door_is_right(door):
    assert_right("diffuse", door, 2)


def test_so_is_a_batch_of_targets_with_rivals():
    assert_right("directions-3", "vmap", 8)
    assert max(len(member("directions-3", seed).peaks) for seed in range(8)) > 2


def test_a_sampler_of_a_slightly_other_density_is_wrong_in_silence(monkeypatch):
    def warmer(position, numbers):
        return 0.9 * family.logdensity(position, numbers)

    family = FAMILIES["scales"]
    monkeypatch.setitem(FAMILIES, "scales", family._replace(logdensity=warmer))
    assert judge("scales", "plain", 0).verdict == SILENT


def test_the_judge_passes_slow_chains_and_fails_biased_or_frozen_ones():
    noise, exact = (
        np.random.default_rng(0).normal(size=(4, 1100, 500)),
        (np.zeros(500), np.ones(500)),
    )
    slow = signal.lfilter([0.6], [1, -0.8], noise, axis=1)[:, 100:]
    assert 0.3 < excess(slow, *exact) < 1
    assert excess(slow + 0.3 * np.eye(500)[0], *exact) > 1
    assert excess(slow[:, :1].repeat(1000, 1), *exact) > 1


@pytest.mark.parametrize("name", FAMILIES)
def test_a_seed_names_one_target(name):
    first, again, other = (jax.tree.leaves(member(name, k).numbers) for k in (0, 0, 1))
    assert all(map(np.array_equal, first, again))
    assert not all(map(np.array_equal, first, other))


def test_the_gate_shuts_on_a_new_silent_error_or_a_loss_of_speed():
    before = json.loads((ROOT / "benchmarks" / "gate.json").read_text("utf-8"))
    now = copy.deepcopy(before)
    assert not list(gate.losses(now, before))
    now["random"][SILENT] += 1
    now["suite"]["banana"]["rate"] /= 4
    assert len(list(gate.losses(now, before))) == 2


def test_a_long_low_peak_is_not_taken_for_the_higher_one_beside_it():
    assert judge("peaks-3", "plain", 40001).verdict == RIGHT


@pytest.mark.parametrize("seed", [15208, 21415, 21527, 21147, 22498])
def test_a_pedestal_is_found_whose_shape_is_not_its_peaks(seed):
    assert judge("pedestal", "plain", seed).verdict == RIGHT

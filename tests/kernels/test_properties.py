"""The laws that make the integrator exact, on every manifold under every metric."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import sparse

import gmc_jax as gmc
from gmc_jax.adaptation.joining import apart
from gmc_jax.common.anywhere import copies
from gmc_jax.common.linalg import polar
from gmc_jax.flows.base import motions_of
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.tree import TreeAnchor
from gmc_jax.kernels.integrator import LEAPFROG, SOUND, THREE_STAGE, TWO_STAGE, integrate, launch
from gmc_jax.kernels.target import Target
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.pairs import PairedFrames
from gmc_jax.manifolds.power import unwrap
from gmc_jax.metrics.catalogue import has_dense_metric, simple_metric
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.mass import read_metric
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.tables import Table, partition
from gmc_jax.metrics.tuned import Bound
from gmc_jax.metrics.turning import SwitchingMetric
from tests.support import (
    KEY,
    ellipsoid,
    run_once,
    sparse_root,
    spd,
    with_riders,
    wrong_chart,
    wrong_turning,
)
from tests.table import CHARTED, CHARTS, COMPLEX, CURVED, PRODUCT

PAIR = (gmc.Stiefel(3, 2), gmc.Euclidean(2))
# A blend is named by its ω, and by which blocks are its members.
ROWS = [
    *((m, kind) for m in [*CURVED, PRODUCT] for kind in ("unit", "frame")),
    *((m, "dense") for m in [*CURVED, CHARTS[0]] if has_dense_metric(m)),
    *((m, "frame") for m in CHARTS),
    (PRODUCT, "dense"),
    *((m, "joint") for m in [*CURVED, PRODUCT] if not isinstance(m, gmc.Implicit)),
    ((gmc.Implicit(ellipsoid, 3), gmc.SpecialOrthogonal(4)), "joint"),
    (PRODUCT, "sparse"),
    *((m, kind) for m in COMPLEX[2:5] for kind in ("unit", "joint")),
    *((m, "frame") for m in COMPLEX),
    (gmc.Power(gmc.RigidMotion(2), 5), "tree"),
    (gmc.Power(gmc.RigidMotion(3), 3), "tree"),
    ((gmc.Power(gmc.RigidMotion(2), 3), gmc.Euclidean(7)), "riders"),
    ((gmc.Power(gmc.RigidMotion(3), 3), gmc.Euclidean(7)), "turning riders"),
    *(((m, gmc.Euclidean(1)), "chart") for m in CHARTED),
    *((m, "turning") for m in (PRODUCT, gmc.Grassmann(4, 2), gmc.ComplexStiefel(3, 2))),
    ((gmc.Implicit(ellipsoid, 3), gmc.SpecialOrthogonal(4)), "turning"),
    (PRODUCT, "turning sparse"),
    (gmc.Power(gmc.RigidMotion(3), 3), "turning tree"),
    ((CHARTED[0], gmc.Euclidean(1)), "turning chart"),
    *((PAIR, f"blend {x}") for x in ("1 11", "0 11", "1 01", "0 10", "1 00")),
]
# The product has a row for nearly every metric, so the short test command takes those.
rows = pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=f"{m}-{kind}", marks=[] if m is PRODUCT else pytest.mark.slow)
        for row, (m, kind) in enumerate(ROWS)
    ],
)


def build_metric(layout, kind, dtype):
    turns, kind = kind.startswith("turning"), kind.removeprefix("turning ")
    if kind == "unit":
        return read_metric(layout, None, dtype)
    if kind == "dense":
        masses = jax.tree.map(lambda m: spd(size_of(unwrap(m)[0])), layout.manifold)
        return read_metric(layout, masses, dtype)

    def uneven(scale):
        scale = np.random.default_rng(0).uniform(0.5, 1.5, scale.shape).astype(dtype)
        if isinstance(layout.blocks[0], PairedFrames) and scale.ndim == 2:
            scale = scale[np.ix_(*(np.arange(size) // 2 for size in scale.shape))]
        if isinstance(layout.blocks[0], gmc.Grassmann):
            return np.full_like(scale, 0.7)
        return (scale + scale.T) / 2 if scale.ndim == 2 and scale.shape == scale.T.shape else scale

    blocks = (simple_metric(block, dtype, exact_geodesics=False) for block in layout.blocks)
    own = jax.tree.map(uneven, tuple(blocks))
    if kind == "frame":
        return Bound(own)
    generators = Generators(layout.blocks)
    anchors = generators.anchors(run_once(lambda key: layout.random_coordinates(key, dtype), KEY))
    root = PlainRoot(np.linalg.cholesky(spd(generators.size)).astype(dtype))
    if kind in ("sparse", "tree"):
        links = sparse.csr_array(np.tri(generators.size, k=1) * np.tri(generators.size, k=1).T)
        matrix = links + 3 * sparse.eye_array(generators.size)
        root = sparse_root(matrix, links > 0, np.ones(generators.size, int), dtype)
    if kind == "tree":
        parents = {3: [1, 3, 0], 5: [2, 5, 1, 2, 0]}[layout.blocks[0].count]
        anchors = (TreeAnchor.of(np.asarray(anchors[0][0]), np.array(parents)),)
    if kind == "riders":
        anchors = with_riders([np.asarray(x[0]) for x in anchors])
    flow = motions_of(generators, anchors)
    if kind == "chart":
        flow = jax.tree.map(
            lambda x: x.astype(dtype) if x.dtype.kind == "f" else x,
            wrong_chart(layout.blocks[0], np.asarray(anchors[0][0])),
        )
    if kind.startswith("blend"):
        omega, members = kind.split()[1:]
        chart = wrong_turning(Chart(flow.generators, flow.anchors), root, dtype)
        metric = SwitchingMetric.of(chart, np.array(int(omega), dtype))
        table = Table("normal", (0, 1), copies(metric, 1), np.zeros(2, bool))
        return Bound(own, (apart(table, np.array([x == "1" for x in members])),))
    metric = FlatMetric(flow, root)
    if turns:
        chart = flow if kind == "chart" else Chart(flow.generators, flow.anchors)
        metric = wrong_turning(chart, root, dtype, kind == "sparse")
    table = Table("joint", tuple(generators.motions), copies(metric, 1))
    return Bound(own, (table,))


def build_density(manifold):
    def logdensity(position):
        if isinstance(manifold, gmc.Grassmann):
            position = position @ position.T
        x = ravel_pytree(position)[0]
        x = jnp.sin(x.real + 2 * x.imag)
        return x.sum() - x @ spd(len(x)).astype(x.dtype) @ x

    return logdensity


class Measures(NamedTuple):
    fault: int
    travel: float
    off_manifold: float
    off_tangent: float
    return_gap: float
    energy_errors: np.ndarray
    jacobian: np.ndarray
    potential_change: float


@functools.cache
def measure(row, splitting=LEAPFROG):
    """One program for each row, since compiling is most of the cost."""
    manifold, kind = ROWS[row]
    layout = Layout.of(manifold)
    is_quotient = isinstance(manifold, gmc.Grassmann) and kind != "dense"
    scales, tables = build_metric(layout, kind, np.float64)
    metric, target = (
        partition(scales, tables, [0] * len(tables)),
        Target.of(build_density(manifold), layout),
    )
    rng = np.random.default_rng(1)
    arrays = tuple(rng.normal(size=block.shape) / 2 for block in layout.blocks)
    unflatten = ravel_pytree(arrays)[1]
    space = gmc.Product(layout.blocks)
    if isinstance(manifold, gmc.Grassmann) and not is_quotient:
        # The dense metric moves a subspace's basis as a frame.
        space = gmc.Product((gmc.Stiefel(*manifold.shape),))
    size = space.dimension

    def flat(tree):
        return ravel_pytree(tree)[0]

    def seen(x):
        return flat(x[0] @ x[0].T if is_quotient else x)

    def bases(x, noise):
        """Orthonormal coordinates of the tangent space, and of the momentum's standard law."""
        tangent = jax.jacfwd(lambda v: flat(space.project(x, unflatten(v))))(flat(x))
        drawn = jax.jacfwd(lambda z: flat(metric.draw(metric.enter(x), z)))(noise)
        left, values, right = jnp.linalg.svd(drawn, full_matrices=False)
        left, values = left[:, :size], values[:size]
        return jnp.linalg.svd(tangent)[0][:, :size], right[:size].T, left, values

    def potential(phase):
        return metric.energy(phase.place, jax.tree.map(jnp.zeros_like, phase.momentum))

    def run(arrays, noise):
        x = space.nearest(arrays)
        tangent, inputs, *_ = bases(x, noise)

        def flow(change):
            moved = unflatten(flat(x) + tangent @ change[:size])
            start = launch(metric, target(moved), noise + inputs @ change[size:])
            end = integrate(target, metric, start, 0.04, 5, splitting)
            point, momentum = metric.leave(end.place), end.momentum
            if is_quotient:
                # A change of basis is no change of subspace.
                turn = polar(point[0].T @ jax.lax.stop_gradient(point[0]))
                point = point[0] @ turn
            if is_quotient and kind not in ("joint", "turning"):
                momentum = jax.tree.map(lambda p: turn.T @ p if len(p) == 2 else p @ turn, momentum)
            return (flat(point), flat(momentum)), (start, end)

        slopes, (start, end) = jax.jacfwd(flow, has_aux=True)(jnp.zeros(2 * size))
        y = metric.leave(end.place)
        tangent, _, outputs, spreads = bases(y, noise)
        momentum = flat(end.momentum)
        reverse = end._replace(momentum=jax.tree.map(jnp.negative, end.momentum))
        starts = jax.tree.map(lambda *parts: jnp.stack(parts), reverse, start, start)
        steps = jnp.array([5, 20, 40])
        ends = jax.lax.map(
            lambda each: integrate(target, metric, each[0], 0.2 / each[1], each[1], splitting),
            (starts, steps),
        )
        back = jax.tree.map(lambda x: x[0], ends)
        gaps = [
            seen(metric.leave(back.place)) - seen(x),
            flat(back.momentum) + flat(start.momentum),
        ]
        return Measures(
            end.fault + ends.fault.sum(),
            jnp.linalg.norm(flat(y) - flat(x)),
            jnp.abs(flat(space.nearest(y)) - flat(y)).max(),
            jnp.abs(outputs @ (outputs.T @ momentum) - momentum).max(),
            jnp.abs(flat(gaps)).max(),
            jax.vmap(lambda phase: phase.energy(metric))(ends)[1:] - start.energy(metric),
            jnp.concatenate([tangent.T @ slopes[0], (outputs / spreads).T @ slopes[1]]),
            potential(end) - potential(start),
        )

    return jax.tree.map(np.asarray, run_once(run, arrays, rng.normal(size=metric.noise_size)))


WALLED = [(PRODUCT, kind) for kind in ("unit", "frame", "dense", "joint", "sparse")]
WALLED += [
    (PAIR, "blend 1 01"),
    (PRODUCT, "turning"),
    (CHARTS[0], "frame"),
    ((CHARTED[0], gmc.Euclidean(1)), "chart"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("manifold", "kind"), WALLED, ids=[kind for _, kind in WALLED])
def test_a_trajectory_bounces_off_a_wall_and_can_be_run_back(manifold, kind):
    layout, rng = Layout.of(manifold), np.random.default_rng(1)
    scales, tables = build_metric(layout, kind, np.float64)
    metric = partition(scales, tables, [0] * len(tables))
    free = Target.of(build_density(manifold), layout)

    def run(arrays, noise):
        x = gmc.Product(layout.blocks).nearest(arrays)
        start = launch(metric, free(x), noise)
        ahead = metric.drift(start.place, start.momentum, 0.005)[0]
        heading = ravel_pytree(metric.leave(ahead))[0] - ravel_pytree(x)[0]

        def margins(coordinates):
            """The wall is two and a half steps ahead."""
            travel = (ravel_pytree(coordinates)[0] - ravel_pytree(x)[0]) @ heading
            return 2.5 - travel[None] / (heading @ heading)

        def walled(coordinates):
            point = free(coordinates)
            return point._replace(
                value=jnp.where(margins(coordinates)[0] < 0, -jnp.inf, point.value)
            )

        def leg(phase, _):
            end = integrate(walled, metric, phase, 0.005, 8)
            return end._replace(momentum=jax.tree.map(jnp.negative, end.momentum)), end

        walled.margins = margins
        back, ends = jax.lax.scan(leg, start, length=2)
        end = jax.tree.map(lambda x: x[0], ends)
        states = [ravel_pytree((metric.leave(p.place), p.momentum))[0] for p in (start, back)]
        error = end.energy(metric) - start.energy(metric)
        return ends.fault, margins(metric.leave(end.place))[0], error, states

    arrays = tuple(rng.normal(size=block.shape) / 2 for block in layout.blocks)
    faults, margin, error, states = run_once(run, arrays, rng.normal(size=metric.noise_size))
    assert (faults == SOUND).all()
    # Three steps towards the wall, and five away from it.
    assert margin == pytest.approx(4.5, abs=0.7)
    assert abs(error) < 0.02
    np.testing.assert_allclose(*states, atol=1e-8)


def assert_laws(measures):
    assert measures.fault == SOUND
    assert measures.travel > 0.01
    assert measures.off_manifold < 1e-12
    assert measures.off_tangent < 1e-12
    assert measures.return_gap < 1e-9
    # The energy's term in the position alone is the log density of the measure that is kept.
    log_volume_change = np.linalg.slogdet(measures.jacobian)[1] + measures.potential_change
    assert abs(log_volume_change) < 1e-8
    coarse, fine = measures.energy_errors
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)


@rows
def test_constraint_tangency_reversibility_volume_and_order(row):
    assert_laws(measure(row))


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["frame", "dense", "joint"])
def test_the_three_stage_scheme_keeps_the_same_laws(kind):
    assert_laws(measure(ROWS.index((PRODUCT, kind)), THREE_STAGE))


def test_the_two_stage_scheme_keeps_the_same_laws():
    assert_laws(measure(ROWS.index((PRODUCT, "turning")), TWO_STAGE))


@rows
def test_every_kernel_keeps_the_dtype_and_traces_once(row):
    # JAX is set to float64 here, so a careless constant would promote these.
    dtype = np.dtype(np.float32)
    manifold, kind = ROWS[row]
    metric, density = build_metric(Layout.of(manifold), kind, dtype), build_density(manifold)
    position = jax.eval_shape(lambda: gmc.Product(manifold).random_point(KEY, dtype))
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=2)
    def step_all(states, step_size):
        kernels = [
            gmc.hmc(density, manifold, step_size, 3, metric=metric),
            gmc.nuts(density, manifold, step_size, metric=metric),
            gmc.langevin(density, manifold, step_size, 1.0, metric=metric),
        ]
        if not isinstance(states, list):
            return [kernel.init(states) for kernel in kernels]
        return [kernel.step(KEY, state)[0] for kernel, state in zip(kernels, states, strict=True)]

    # One trace starts the states, and the other serves every later step.
    first = states = jax.eval_shape(step_all, position, 0.1)
    for step_size in (0.1, 0.2):
        states = jax.eval_shape(step_all, states, step_size)
    assert states == first
    assert {np.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(states)} == {dtype}


@pytest.mark.parametrize("manifold", [gmc.Sphere(2000), gmc.Stiefel(2000, 3)], ids=repr)
@pytest.mark.parametrize("kind", ["unit", "frame"])
def test_a_step_takes_one_gradient_and_forms_no_large_matrix(manifold, kind):
    calls = []

    def density(x):
        calls.append(x)
        return jnp.sin(x).sum()

    metric = build_metric(Layout.of(manifold), kind, np.float64)
    kernel = gmc.hmc(density, manifold, 0.01, 7, metric=metric)
    state = jax.eval_shape(lambda: kernel.init(manifold.uniform(KEY)))
    calls.clear()
    text = str(jax.make_jaxpr(kernel.step)(KEY, state))
    # Once in the loop, and once in case the position was replaced.
    assert len(calls) == 2
    # Seven steps, and the kick that ends the last.
    assert "length=8" in text
    assert "2000,2000" not in text
    assert "6000,6000" not in text

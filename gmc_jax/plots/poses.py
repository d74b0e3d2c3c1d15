"""A path of poses, with its uncertainty."""

import math
from typing import Any

import numpy as np

from gmc_jax.common.checks import check_interval, check_positive
from gmc_jax.manifolds.poses import RigidMotion, split_pose
from gmc_jax.plots.common import new_figure, plain, read_parameter
from gmc_jax.results.result import Result

# Ellipses smaller than this share of the picture could not be seen.
_VISIBLE = 0.01
# More headings than this would hide the ellipses.
_MOST_ARROWS = 200


def path(
    result: Result, name: str | None = None, *, interval: float = 0.9, magnify: float | None = None
) -> Any:
    """The mean places of poses, joined in order, each with a normal ellipse and its heading.

    Poses in three dimensions are seen from above and from the side. A pose graph's `landmarks` are
    drawn too. A long path shows the headings of at most 200 poses.

    Args:
        result: A run.
        name: A `RigidMotion`, or a `Power` of it. A lone parameter, or `poses`, needs no name.
        interval: The mass of each ellipse.
        magnify: Of the ellipses. By default, the power of ten that makes them visible.

    >>> model = gmc.models.pose_graph([[0, 1], [1, 2]], [[1, 0, 0], [1, 0, 0]], 100 * jnp.eye(3))
    >>> figure = gmc.plots.path(gmc.sample(jax.random.key(0), *model[:2], args=model.args))
    """
    is_graph = (
        isinstance(result, Result) and isinstance(result.draws, dict) and "poses" in result.draws
    )
    parameter = read_parameter(result, "poses" if name is None and is_graph else name)
    marks = result.draws.get("landmarks") if is_graph else None
    if not isinstance(base := parameter.base, RigidMotion):
        raise ValueError(f"path needs poses on RigidMotion, which {parameter.name!r} is not.")
    check_interval(interval)
    count = math.prod(parameter.draws.shape[:2])
    turns, places = split_pose(parameter.draws.reshape(count, -1, *base.shape).astype(float))
    means, headings = places.mean(0), turns[..., 0].mean(0)
    if marks is not None:
        places = np.concatenate([places, np.reshape(marks, (count, -1, base.n))], 1)
    centres = places.mean(0)
    covariances = np.einsum("dpi,dpj->pij", places - centres, places - centres) / count
    radius = math.sqrt(-2 * math.log(1 - interval))
    if magnify is None:
        share = radius * math.sqrt(covariances.max()) / np.ptp(places, axis=(0, 1)).max()
        magnify = 10 ** max(0, math.ceil(math.log10(_VISIBLE / share))) if share > 0 else 1
    check_positive("magnify", magnify)

    figure, views = new_figure(7, 2 + 2.5 * base.n), [[0, 1], [0, 2]][: base.n - 1]
    angles, every = np.linspace(0, 2 * np.pi, 60), math.ceil(len(means) / _MOST_ARROWS)
    ring = magnify * radius * np.stack([np.cos(angles), np.sin(angles)])
    for axes, view in zip(figure.subplots(len(views), squeeze=False)[:, 0], views, strict=True):
        values, vectors = np.linalg.eigh(covariances[:, view][:, :, view])
        for outline in centres[:, view, None] + vectors * np.sqrt(np.abs(values))[:, None] @ ring:
            axes.fill(*outline, color="C0", alpha=0.2, lw=0)
        axes.plot(*means[:, view].T, color="0.3", lw=0.8)
        if marks is not None:
            axes.scatter(*centres[len(means) :, view].T, s=12, c="C2", marker="+")
        arrows = np.c_[means[:, view], headings[:, view]][::every]
        axes.quiver(*arrows.T, color="C1", scale=50, width=0.003)
        axes.set(xlabel="xyz"[view[0]], ylabel="xyz"[view[1]])
        axes.set_aspect("equal", adjustable="datalim")
    scale = f", magnified {magnify:g} times" * bool(magnify != 1)
    figure.suptitle(f"{plain(parameter.name)}: means and {100 * interval:g}% ellipses{scale}")
    return figure

"""Reading g2o's text format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gmc_jax.common.checks import check_choice
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.manifolds.poses import split_pose
from gmc_jax.models.poses.conventions import CONVENTIONS, as_information
from gmc_jax.models.poses.input import read_measurements
from gmc_jax.models.poses.records import Record, read_records

# A place is held by a prior with this many times the information of a usual edge.
_PINNED = 1e4
_DEFINED = {
    "vertex": "node {} two poses",
    "landmark": "landmark {} two places",
    "offset": "offset {} two poses",
}


def read_g2o(path: str | os.PathLike[str], *, convention: str | None = None) -> dict[str, Any]:
    """The arguments of `pose_graph`, from a .g2o file. `model.ids` then has the file's ids.

    It reads `EDGE_SE2`, `EDGE_SE3:QUAT` and their vertices; the priors `EDGE_PRIOR_SE2`,
    `EDGE_PRIOR_SE2_XY`, `EDGE_SE3_PRIOR` and `EDGE_SE3_XYZ_PRIOR`; the landmarks' `EDGE_SE2_XY`,
    `LANDMARK2`, `EDGE_SE3_TRACKXYZ` and their vertices; TORO's `EDGE2`, `EDGE3` and their vertices;
    and `FIX`. Any other record is an error, and so are two that contradict each other.

    With no `FIX` and no prior, the node with the least id is fixed.
    If the priors are on turns alone, as from a compass, only its place is held, by a prior 100
    times as sharp as a usual edge. A vertex gives that pose, which is otherwise the identity. No
    other is needed.

    Args:
        path: The file.
        convention: The tool that the file is for: "g2o", "gtsam", "toro" or "isam". They differ in
            what the numbers after a measurement mean; docs/poses.md has the table. By default it
            is "g2o", with a warning if the file has an `EDGE3`.

    >>> with open("drive.g2o", "w") as file:
    ...     print("EDGE_SE2 10 20 1.5 0 0 100 0 0 100 0 400", file=file)
    >>> gmc.models.pose_graph(**gmc.models.read_g2o("drive.g2o")).ids.tolist()
    [20]
    """
    if convention is not None:
        check_choice("convention", convention, CONVENTIONS)
    path = Path(path).expanduser()
    try:
        records, fixed = read_records(path)
        return _graph(as_information(records, convention), fixed)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _graph(records: list[Record], fixed: dict[int, int]) -> dict[str, Any]:
    edges, priors, vertices, offsets, sightings, marks = (
        [x for x in records if x.form.role == role]
        for role in ("edge", "prior", "vertex", "offset", "sighting", "landmark")
    )
    if not edges:
        raise ValueError(
            "no line of it is an edge between poses, such as EDGE_SE2 or EDGE_SE3:QUAT."
        )
    n = edges[0].form.n
    _check(records, edges, priors, offsets)
    used = {i for x in edges for i in x.ids} | {x.ids[0] for x in (*priors, *sightings)}
    given, seen = {x.ids[0]: x for x in vertices}, {x.ids[1] for x in sightings}
    placed = {x.ids[0]: x for x in marks}
    held_marks = {
        i: placed[i].pose[:n] for i in fixed if i not in used and i in placed and i in seen
    }
    for node, line in fixed.items():
        if node not in used and node not in given and node not in placed:
            raise ValueError(
                f"line {line} fixes node {node}, which is not in the graph, or has no vertex."
            )
    if idle := [x for x in vertices if x.ids[0] not in used] + [
        x for x in marks if x.ids[0] not in seen
    ]:
        text = (
            f"{len(idle)} vertices have no edge and are left out, such as node {idle[0].ids[0]} on "
            f"line {idle[0].line}."
        )
        warn([Doubt("unused_vertices", text)])
    ids, held = sorted(used), [node for node in fixed if node in used]
    if not (held or held_marks or any(x.information[:n].any() for x in priors)):
        if any(x.information.any() for x in priors):
            priors.append(_pinned_place(ids[0], given.get(ids[0]), edges))
        else:
            held = ids[:1]
    index = {node: k for k, node in enumerate(ids)}

    def measured(some: list[Record]) -> tuple[Any, Any]:
        return _poses(some), np.array([x.information for x in some])

    measurements, information = measured(edges)
    return _sightings(sightings, offsets, index, held_marks) | {
        "edges": np.array([[index[i] for i in x.ids] for x in edges]),
        "measurements": measurements,
        "information": information,
        "priors": ([index[x.ids[0]] for x in priors], *measured(priors)) if priors else None,
        "fixed": {index[i]: _poses([given[i]])[0] if i in given else np.eye(n + 1) for i in held},
        "ids": _as_ids(ids),
    }


def _as_ids(ids: list[int]) -> np.ndarray:
    return np.array(ids, np.int64 if -(2**63) <= ids[0] <= ids[-1] < 2**63 else object)


def _poses(records: list[Record]) -> Any:
    numbers, n = [x.pose for x in records], records[0].form.n
    return read_measurements("", numbers, len(records), lambda k: f"line {records[k].line}", n)


def _sightings(
    sightings: list[Record], offsets: list[Record], nodes: dict[int, int], held: dict[int, Any]
) -> dict[str, Any]:
    """One from a sensor at an offset is carried into the frame of its pose."""
    if not sightings:
        return {}
    n, ids = sightings[0].form.n, sorted({x.ids[1] for x in sightings})
    places = np.array([x.pose[:n] for x in sightings])
    information = np.array([x.information[:n, :n] for x in sightings])
    if n == 3:
        sensors = {x.ids[0]: x for x in offsets}
        if lost := [x for x in sightings if x.ids[2] not in sensors]:
            raise ValueError(
                f"line {lost[0].line} names the offset {lost[0].ids[2]}, which no "
                "PARAMS_SE3OFFSET gives."
            )
        turns, shifts = split_pose(_poses([sensors[x.ids[2]] for x in sightings]))
        places, information = (
            shifts + (turns @ places[..., None])[..., 0],
            turns @ information @ turns.mT,
        )
    index = {mark: k for k, mark in enumerate(ids)}
    watchers, marks = np.array([(nodes[x.ids[0]], index[x.ids[1]]) for x in sightings]).T
    return {
        "sightings": (watchers, marks, places, information),
        "fixed_landmarks": {index[mark]: place for mark, place in held.items()},
        "landmark_ids": _as_ids(ids),
    }


def _pinned_place(node: int, vertex: Record | None, edges: list[Record]) -> Record:
    """A common shift changes no measurement, so this prior only says where the map lies."""
    n = edges[0].form.n
    usual = np.median([x.information.diagonal()[:n].max() for x in edges])
    information = np.diag(_PINNED * usual * (np.arange(3 * n - 3) < n))
    pose = vertex.pose if vertex else [0.0] * 3 + [0.0, 0, 0, 1] * (n == 3)
    return (vertex or edges[0])._replace(ids=[node], pose=pose, information=information)


def _check(records: list[Record], *by_role: list[Record]) -> None:
    edges, priors, offsets = by_role
    for x in records:
        if x.form.n != edges[0].form.n and x.form.role != "offset":
            raise ValueError(f"lines {edges[0].line} and {x.line} mix planar and spatial poses.")
    for x in edges:
        if x.ids[0] == x.ids[1]:
            raise ValueError(f"line {x.line} joins node {x.ids[0]} to itself.")
    seen: dict[tuple[str, int], Record] = {}
    for x in (x for x in records if x.form.role in _DEFINED):
        first = seen.setdefault((x.form.role, x.ids[0]), x)
        if first.pose != x.pose and np.ptp(_poses([first, x]), axis=0).max() > 1e-9:
            what = _DEFINED[x.form.role].format(x.ids[0])
            raise ValueError(f"lines {first.line} and {x.line} give {what}.")
    moved = {x.ids[0]: x.line for x in offsets if any(x.pose[:6])}
    for x in priors:
        # g2o applies the offset to a prior on a whole pose, and not to one on a place.
        if x.form.measured == 7 and x.ids[1] in moved:
            raise ValueError(
                f"the prior on line {x.line} is of a sensor at the offset on line "
                f"{moved[x.ids[1]]}, but only a prior on the pose itself can be read."
            )

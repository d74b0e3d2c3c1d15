"""Reading g2o's text format."""

import codecs
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.checks import check_choice
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.models.poses.input import read_measurements


class _Form(NamedTuple):
    role: str
    n: int
    ids: int
    measured: int  # how many numbers a pose or a place takes
    weighed: int  # the size of the information matrix


_FORMS = {
    "VERTEX_SE2": _Form("vertex", 2, 1, 3, 0),
    "EDGE_SE2": _Form("edge", 2, 2, 3, 3),
    "EDGE_PRIOR_SE2": _Form("prior", 2, 1, 3, 3),
    "EDGE_PRIOR_SE2_XY": _Form("prior", 2, 1, 2, 2),
    "VERTEX_SE3:QUAT": _Form("vertex", 3, 1, 7, 0),
    "EDGE_SE3:QUAT": _Form("edge", 3, 2, 7, 6),
    "EDGE_SE3_PRIOR": _Form("prior", 3, 2, 7, 6),  # the second id is that of an offset
    "EDGE_SE3_XYZ_PRIOR": _Form("prior", 3, 2, 3, 3),
    "PARAMS_SE3OFFSET": _Form("offset", 3, 1, 7, 0),
}
# A place is held by a prior with this many times the information of a usual edge.
_PINNED = 1e4
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_ID = re.compile(r"[+-]?[0-9]{1,20}")


class _Record(NamedTuple):
    line: int
    form: _Form
    ids: list[int]
    pose: list[float]
    information: Any


def read_g2o(path: str | os.PathLike[str], *, convention: str = "g2o") -> dict[str, Any]:
    """The arguments of `pose_graph`, from a .g2o file. `model.ids` then has the file's ids.

    It reads `EDGE_SE2`, `EDGE_SE3:QUAT` and their vertices; the priors `EDGE_PRIOR_SE2`,
    `EDGE_PRIOR_SE2_XY`, `EDGE_SE3_PRIOR` and `EDGE_SE3_XYZ_PRIOR`; and `FIX`. Any other record is
    an error. With no `FIX` and no prior, the node with the least id is fixed. If the priors are
    on turns alone, as from a compass, only its place is held, by a prior 100 times as sharp as a
    usual edge. A vertex gives that pose, which is otherwise the identity. No other is needed.

    Args:
        path: The file.
        convention: What the information in space weighs. For "g2o" it is the vector part of the
            error's quaternion, which is half the angle. For "gtsam" it is the angle, as in GTSAM's
            `readG2o`; so turns are twice as sharp. In the plane the two agree.

    >>> with open("drive.g2o", "w") as file:
    ...     print("EDGE_SE2 10 20 1.5 0 0 100 0 0 100 0 400", file=file)
    >>> gmc.models.pose_graph(**gmc.models.read_g2o("drive.g2o")).ids.tolist()
    [20]
    """
    check_choice("convention", convention, ("g2o", "gtsam"))
    path = Path(path).expanduser()
    try:
        return _graph(*_parse(_text(path)), 0.5 if convention == "g2o" else 1)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _text(path: Path) -> str:
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8", "replace")


def _parse(text: str) -> tuple[list[_Record], dict[int, int]]:
    """The records, and the line on which each fixed node is named."""
    records: list[_Record] = []
    fixed: dict[int, int] = {}
    for line, content in enumerate(re.split(r"\r*\n|\r", text), 1):
        # Files that were joined have a byte-order mark in the middle.
        if not (words := content.replace("\ufeff", "").partition("#")[0].split()):
            continue
        tag, *fields = words
        if tag == "FIX" and fields:
            fixed |= dict.fromkeys(_ids(line, fields), line)
        elif tag in _FORMS:
            records.append(_record(line, tag, fields))
        else:
            raise ValueError(
                f"line {line} begins with {tag[:40]!r}, but the records that can be read are "
                f"{', '.join(_FORMS)}, and FIX with its nodes. A comment begins with #."
            )
    return records, fixed


def _ids(line: int, fields: list[str]) -> list[int]:
    for field in fields:
        if not _ID.fullmatch(field):
            raise ValueError(f"line {line} has {field[:40]!r} where a whole-number id is wanted.")
    return list(map(int, fields))


def _record(line: int, tag: str, fields: list[str]) -> _Record:
    form = _FORMS[tag]
    upper = np.triu_indices(form.weighed)
    if len(fields) != (wanted := form.ids + form.measured + len(upper[0])):
        raise ValueError(
            f"line {line} has {len(fields)} numbers after {tag}, which needs {wanted}."
        )
    for field in fields[form.ids :]:
        if not (_NUMBER.fullmatch(field) and math.isfinite(float(field))):
            raise ValueError(f"line {line} has {field[:40]!r} where a finite number is wanted.")
    numbers, size = list(map(float, fields[form.ids :])), 3 * form.n - 3
    information = np.zeros((size, size))
    information[upper] = information.T[upper] = numbers[form.measured :]
    pose = numbers[: form.measured]
    if form.measured == form.n:
        pose += [0] if form.n == 2 else [0, 0, 0, 1]
    return _Record(line, form, _ids(line, fields[: form.ids]), pose, information)


def _graph(records: list[_Record], fixed: dict[int, int], turn_weight: float) -> dict[str, Any]:
    edges, priors, vertices, offsets = (
        [x for x in records if x.form.role == role]
        for role in ("edge", "prior", "vertex", "offset")
    )
    if not edges:
        raise ValueError("there is no EDGE_SE2 or EDGE_SE3:QUAT in it.")
    n = edges[0].form.n
    _check(records, edges, priors, vertices, offsets)
    used = {i for x in edges for i in x.ids} | {x.ids[0] for x in priors}
    given = {x.ids[0]: x for x in vertices}
    for node, line in fixed.items():
        if node not in used and node not in given:
            raise ValueError(f"line {line} fixes node {node}, which is not in the graph.")
    if idle := [x for x in vertices if x.ids[0] not in used]:
        text = (
            f"{len(idle)} vertices have no edge and are left out, such as node {idle[0].ids[0]} on "
            f"line {idle[0].line}."
        )
        warn([Doubt("unused_vertices", text)])
    ids, held = sorted(used), [node for node in fixed if node in used]
    if not (held or any(x.information[:n].any() for x in priors)):
        if any(x.information.any() for x in priors):
            priors.append(_pinned_place(ids[0], given.get(ids[0]), edges))
        else:
            held = ids[:1]
    index = {node: k for k, node in enumerate(ids)}
    scales = np.where(np.arange(3 * n - 3) < 3, 1, turn_weight)

    def poses(some: list[_Record]) -> Any:
        return read_measurements(
            "", [x.pose for x in some], len(some), lambda k: f"line {some[k].line}", n
        )

    def measured(some: list[_Record]) -> tuple[Any, Any]:
        return poses(some), np.array([x.information for x in some]) * scales * scales[:, None]

    measurements, information = measured(edges)
    kind = np.int64 if -(2**63) <= ids[0] <= ids[-1] < 2**63 else object
    return {
        "edges": np.array([[index[i] for i in x.ids] for x in edges]),
        "measurements": measurements,
        "information": information,
        "priors": ([index[x.ids[0]] for x in priors], *measured(priors)) if priors else None,
        "fixed": {index[i]: poses([given[i]])[0] if i in given else np.eye(n + 1) for i in held},
        "ids": np.array(ids, kind),
    }


def _pinned_place(node: int, vertex: _Record | None, edges: list[_Record]) -> _Record:
    """A common shift changes no measurement, so this prior only says where the map lies."""
    n = edges[0].form.n
    usual = np.median([x.information.diagonal()[:n].max() for x in edges])
    information = np.diag(_PINNED * usual * (np.arange(3 * n - 3) < n))
    pose = vertex.pose if vertex else [0.0] * 3 + [0.0, 0, 0, 1] * (n == 3)
    return (vertex or edges[0])._replace(ids=[node], pose=pose, information=information)


def _check(records: list[_Record], *by_role: list[_Record]) -> None:
    edges, priors, vertices, offsets = by_role
    for x in records:
        if x.form.n != edges[0].form.n and x.form.role != "offset":
            raise ValueError(f"lines {edges[0].line} and {x.line} mix planar and spatial poses.")
    for x in edges:
        if x.ids[0] == x.ids[1]:
            raise ValueError(f"line {x.line} joins node {x.ids[0]} to itself.")
    seen: dict[int, _Record] = {}
    for x in vertices:
        if (first := seen.setdefault(x.ids[0], x)).pose != x.pose:
            raise ValueError(f"lines {first.line} and {x.line} give node {x.ids[0]} two poses.")
    moved = {x.ids[0]: x.line for x in offsets if any(x.pose[:6])}
    for x in priors:
        # g2o applies the offset to a prior on a whole pose, and not to one on a place.
        if x.form.measured == 7 and x.ids[1] in moved:
            raise ValueError(
                f"the prior on line {x.line} is of a sensor at the offset on line "
                f"{moved[x.ids[1]]}, but only a prior on the pose itself can be read."
            )

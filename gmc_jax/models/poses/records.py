"""The lines of a g2o or TORO file."""

import codecs
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.doubts import Doubt, warn


class _Form(NamedTuple):
    role: str
    n: int
    ids: int
    measured: int  # how many numbers a pose or a place takes
    weighed: int  # the size of the information matrix
    is_toro: bool = False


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
    "VERTEX_XY": _Form("landmark", 2, 1, 2, 0),
    "EDGE_SE2_XY": _Form("sighting", 2, 2, 2, 2),
    "LANDMARK2": _Form("sighting", 2, 2, 2, 2),
    "VERTEX_TRACKXYZ": _Form("landmark", 3, 1, 3, 0),
    "EDGE_SE3_TRACKXYZ": _Form("sighting", 3, 3, 3, 3),  # the third id is that of an offset
    **dict.fromkeys(("VERTEX2", "VERTEX"), _Form("vertex", 2, 1, 3, 0, True)),
    **dict.fromkeys(("EDGE2", "EDGE"), _Form("edge", 2, 2, 3, 3, True)),
    "VERTEX3": _Form("vertex", 3, 1, 6, 0, True),
    "EDGE3": _Form("edge", 3, 2, 6, 6, True),
    "EQUIV": _Form("equivalence", 2, 2, 0, 0, True),
}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_ID = re.compile(r"[+-]?[0-9]{1,20}")


class Record(NamedTuple):
    line: int
    form: _Form
    ids: list[int]
    pose: list[float]
    information: Any  # symmetric, with the file's numbers as its upper triangle


def read_records(path: Path) -> tuple[list[Record], dict[int, int]]:
    """With the line on which each fixed node is named."""
    records, fixed = _parse(_text(path))
    if equal := [x.line for x in records if x.form.role == "equivalence"]:
        text = f"{len(equal)} EQUIV records are left out, such as that on line {equal[0]}."
        warn([Doubt("unused_records", text)])
    if bare := [x.line for x in records if x.information is None]:
        text = f"{len(bare)} edges, as on line {bare[0]}, have no information and get the identity."
        warn([Doubt("no_information", text)])
    records = [x._replace(information=np.eye(6)) if x.information is None else x for x in records]
    return [x for x in records if x.form.role != "equivalence"], fixed


def _text(path: Path) -> str:
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8", "replace")


def _parse(text: str) -> tuple[list[Record], dict[int, int]]:
    records: list[Record] = []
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


def _record(line: int, tag: str, fields: list[str]) -> Record:
    form = _FORMS[tag]
    is_bare = tag == "EDGE3" and len(fields) == form.ids + form.measured
    upper = np.triu_indices(0 if is_bare else form.weighed)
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
    if form.measured == 6:
        from scipy.spatial.transform import Rotation

        pose = [*pose[:3], *Rotation.from_euler("xyz", pose[3:]).as_quat().tolist()]
    return Record(
        line, form, _ids(line, fields[: form.ids]), pose, None if is_bare else information
    )

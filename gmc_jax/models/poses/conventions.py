"""What each tool means by the numbers that weigh a measurement."""

import numpy as np

from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.models.poses.records import Record

CONVENTIONS = ("g2o", "gtsam", "toro", "isam")
# TORO's six numbers are xx, xy, yy, θθ, xθ and yθ. This has their places, for each entry.
_TORO_ORDER = np.array([[0, 1, 4], [1, 2, 5], [4, 5, 3]])
# iSAM weighs the yaw, the pitch and the roll, in that order.
_YAW_FIRST = np.ix_(*[[0, 1, 2, 5, 4, 3]] * 2)
_ROUNDING = 1e-9


def as_information(records: list[Record], convention: str | None) -> list[Record]:
    """Each with the information of its shift, and then of its angle."""
    doubtful = [x for x in records if _is_edge3(x) and (x.information != np.eye(6)).any()]
    if convention is None and doubtful:
        text = (
            f"TORO, g2o and iSAM each give the last 21 numbers of an EDGE3, as on line "
            f"{doubtful[0].line}, a meaning of their own. They are read as g2o reads them. Say "
            'which tool the file is for, with convention="g2o", "gtsam", "toro" or "isam".'
        )
        warn([Doubt("convention", text)])
    records = records if convention == "isam" else _in_toro_order(records)
    return [x._replace(information=_information(x, convention)) for x in records]


def _is_edge3(record: Record) -> bool:
    return record.form.is_toro and record.form.weighed == 6


def _information(record: Record, convention: str | None) -> np.ndarray:
    information = record.information
    if convention == "isam":
        root = np.triu(information)
        if _is_edge3(record):
            root[3:, 3:] = np.triu(information[_YAW_FIRST][3:, 3:])
            root = root[_YAW_FIRST]
        information = root.T @ root
    if _is_edge3(record):
        return np.roll(information, 3 * (convention in ("gtsam", "toro")), (0, 1))
    if record.form.n == 2 or convention == "gtsam":
        return information
    scales = np.repeat([1, 0.5], 3)
    return information * scales * scales[:, None]


def _in_toro_order(records: list[Record]) -> list[Record]:
    """Many files have TORO's tag and g2o's order. Only in that are their matrices sound."""
    planar = [k for k, x in enumerate(records) if x.form.is_toro and x.form.weighed == 3]
    if not planar:
        return records
    plain = np.array([records[k].information for k in planar])
    best = max(plain[:, *np.triu_indices(3)][:, _TORO_ORDER], plain, key=_soundness)
    read = dict(zip(planar, best, strict=True))
    return [x._replace(information=read.get(k, x.information)) for k, x in enumerate(records)]


def _soundness(matrices: np.ndarray) -> tuple[int, int]:
    """How many are positive semidefinite, and how many of those definite."""
    values = np.linalg.eigvalsh(matrices)
    least, rounding = values[:, 0], _ROUNDING * np.abs(values).max(1)
    return (least >= -rounding).sum(), (least > rounding).sum()

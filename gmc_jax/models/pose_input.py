"""Reading the edges, measurements and information of a pose graph."""

from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.trees import is_traced
from gmc_jax.manifolds.points import NEAR
from gmc_jax.manifolds.poses import join_pose, quaternion_matrix, split_pose
from gmc_jax.models.base import read_array, read_table, refuse


def read_edges(edges: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import coo_array, csgraph

    if is_traced(edges):
        raise TypeError("edges set the shape of the model, so they cannot be traced.")
    table = read_table("edges", edges)
    if table.shape[1] != 2:
        raise ValueError(f"edges must have two columns, but its shape is {table.shape}.")
    refuse("edges", table, (table < 0) | (table % 1 != 0), "must number the nodes from 0")
    first, second = table.astype(np.int64).T
    if (first == second).any():
        k = (first == second).argmax()
        raise ValueError(f"Edge {k} joins node {first[k]} to itself.")
    nodes = np.unique(table)
    if (is_skipped := nodes != np.arange(len(nodes))).any():
        raise ValueError(
            f"The graph is not connected: node {is_skipped.argmax()} has no edge. Number the nodes "
            "from 0 without gaps."
        )
    links = coo_array((np.ones(len(first)), (first, second)), (len(nodes), len(nodes)))
    parts = csgraph.connected_components(links, directed=False)[1]
    if parts.any():
        node = (parts != parts[0]).argmax()
        raise ValueError(f"The graph is not connected: no path leads from node 0 to node {node}.")
    return first.astype(np.int32), second.astype(np.int32)


def read_measurements(measurements: Any, count: int) -> Any:
    """As homogeneous matrices."""
    array = read_array("measurements", measurements)
    xp = namespace(array)
    if array.shape not in [(count, *shape) for shape in ((3,), (7,), (3, 3), (4, 4))]:
        raise ValueError(
            f"measurements has shape {array.shape}, but each of the {count} edges needs a row of 3 "
            "or 7 numbers, or a 3 by 3 or 4 by 4 matrix."
        )
    poses = array
    if array.shape[1:] == (3,):
        cosine, sine = xp.cos(array[:, 2]), xp.sin(array[:, 2])
        turns = xp.stack([cosine, -sine, sine, cosine], axis=1).reshape(-1, 2, 2)
        poses = join_pose(turns, array[:, :2])
    elif array.ndim == 2:
        poses = join_pose(quaternion_matrix(array[:, 3:], scalar_first=False), array[:, :3])
    turns, shifts = split_pose(poses)
    left, _, right = xp.linalg.svd(xp.nan_to_num(turns, posinf=0, neginf=0))
    nearest = join_pose(xp.matmul(left, right), shifts)
    if not is_traced(poses):
        with np.errstate(invalid="ignore"):
            is_sound = (np.abs(nearest - poses) <= 2 * NEAR).all((1, 2))
        if not (is_sound := is_sound & (np.linalg.det(left @ right) > 0)).all():
            raise ValueError(
                f"The measurement of edge {is_sound.argmin()} is no rigid motion: it must be "
                "finite, with a unit quaternion, or a rotation above the row [0, ..., 0, 1]."
            )
    return nearest


def read_information(information: Any, first: np.ndarray, second: np.ndarray, size: int) -> Any:
    array, count = read_array("information", information), len(first)
    xp, upper = namespace(array), np.triu_indices(size)
    if array.shape == (count, len(upper[0])):
        places = np.zeros((size, size), int)
        places[upper] = places.T[upper] = np.arange(len(upper[0]))
        array = array[:, places]
    if array.shape not in ((size, size), (count, size, size)):
        raise ValueError(
            f"information has shape {array.shape}, but it must be {(size, size)}, "
            f"{(count, size, size)} or {(count, len(upper[0]))}."
        )
    array = xp.broadcast_to(array, (count, size, size))
    if not is_traced(array):
        scales = np.sqrt(np.abs(array.diagonal(0, 1, 2)))
        slack = 1e-4 * scales[:, None] * scales[..., None]
        if not (is_sound := (np.abs(array - array.mT) <= slack).all((1, 2))).all():
            k = is_sound.argmin()
            raise ValueError(
                f"The information matrix of edge {k}, from node {first[k]} to node {second[k]}, "
                "must be finite, symmetric and positive definite."
            )
    return (array + array.mT) / 2

"""The file of a saved run. docs/saving.md describes the format."""

import functools
import itertools
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.adaptation.hubs import Funnel
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Row
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree
from gmc_jax.engine.checkpoint import Checkpoint, Joint, Map
from gmc_jax.engine.settings import Settings
from gmc_jax.flows.tree import TreeAnchor
from gmc_jax.kernels.flips import Flip
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.manifolds.layout import Layout
from gmc_jax.results.descriptions import (
    build_manifold,
    build_tree,
    describe_manifold,
    describe_tree,
)
from gmc_jax.results.migration import from_version_1, from_version_2, from_version_3
from gmc_jax.runtime.memory import check_room

FORMAT, VERSION = "gmc_jax", 4
_MAX_HEADER_BYTES = 2**24
_RECIPE_FIELDS = (
    "kernel",
    "metric",
    "target_acceptance_rate",
    "max_tree_depth",
    "num_temperatures",
    "reparameterize",
    "has_walls",
)
_SETTINGS_FIELDS = (
    "num_warmup",
    "thin",
    "group_size",
    "is_recorded",
    "is_aligned",
    "is_unfinished",
    "asked_warmup",
)
_REFERENCE, _ANCHOR = ("centre", "width"), ("point", "mirror")


def check_writable(path: Any) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(
            f"Cannot save to {path}: it is a folder, and a file name is wanted."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    return path


def move_aside(path: Path) -> Path | None:
    """To the first free name beside it, such as run.1.npz. None if there is no file."""
    if not path.exists():
        return None
    names = (path.with_name(f"{path.stem}.{i}{path.suffix}") for i in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def as_jax(array: np.ndarray) -> Any:
    """JAX would round float64 draws if it is set to float32."""
    is_kept = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if is_kept else array


def write(
    path: Any,
    draws: Tree,
    stats: dict[str, Any],
    saved: Checkpoint,
    history: Row,
    settings: Settings,
) -> None:
    path, recipe = check_writable(path), settings.recipe
    arrays = dict(_entries("draws", jax.tree.leaves(draws)))
    arrays |= {f"stats/{name}": values for name, values in stats.items()}
    arrays |= dict(_entries("warmup", history)) | dict(_entries("state", _with_names(saved)))
    arrays = {name: np.asarray(x) for name, x in arrays.items()}
    # NumPy's format has no name for bfloat16 and its like, so their bits are stored.
    dtypes = {name: x.dtype.name for name, x in arrays.items() if x.dtype.isbuiltin == 2}
    arrays |= {name: arrays[name].view(f"u{arrays[name].itemsize}") for name in dtypes}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "manifold": describe_tree(recipe.layout.manifold),
        "factors": [describe_manifold(factor) for factor in recipe.layout.factors],
        "draws": describe_tree(draws),
        "spaces": [describe_manifold(space) for space in settings.spaces],
        "stats": list(stats),
        "forms": settings.forms,
        "doubts": settings.doubts,
        "funnels": settings.funnels,
        "dtypes": dtypes,
        "flips": [[flip.factor, flip.linked] for flip in recipe.flips],
        **{name: getattr(recipe, name) for name in _RECIPE_FIELDS},
        **{name: getattr(settings, name) for name in _SETTINGS_FIELDS},
    }
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    if encoded.size > _MAX_HEADER_BYTES:
        raise ValueError(
            "This run has too many separate parameters to save. Stack them with Power."
        )
    # A reader, or a run that is killed, sees the old file or the new one and never a part.
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            np.savez(file, header=encoded, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _with_names(saved: Checkpoint) -> Checkpoint:
    def named(names: tuple[str, ...], blocks: Any) -> Any:
        return [x and dict(zip(getattr(x, "_fields", names), x, strict=False)) for x in blocks]

    ladder, joint = saved.ladder, saved.joint
    return saved._replace(
        ladder=ladder and ladder._replace(reference=named(_REFERENCE, ladder.reference)),
        joint=joint and joint._replace(anchors=named(_ANCHOR, joint.anchors)),
        map=saved.map and saved.map._replace(anchors=named(_ANCHOR, saved.map.anchors)),
    )


def _entries(prefix: str, tree: Tree) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        yield f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}", leaf


def read(path: Any) -> tuple[Tree, dict[str, Any], Checkpoint, Row, Settings]:
    path = Path(path).expanduser()
    foreign = ValueError(f"{path} is not a run saved by gmc_jax.")
    damaged = ValueError(f"{path} is cut short or damaged, so the run cannot be read.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        except (zipfile.BadZipFile, OSError) as error:
            raise damaged from error
        if not 0 < sizes.get("header.npy", 0) <= 2 * _MAX_HEADER_BYTES:
            raise foreign
        check_room(sum(sizes.values()), f"The run in {path}", "Read single arrays with numpy.load.")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            try:
                header = json.loads(arrays["header"].tobytes())
                is_ours, version = header["format"] == FORMAT, int(header["version"])
            except zipfile.BadZipFile as error:
                raise damaged from error
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                raise foreign from error
            if not is_ours:
                raise foreign
            if version > VERSION:
                raise ValueError(
                    f"{path} has format version {version}, which is newer than the {VERSION} that "
                    "this gmc_jax reads. Upgrade gmc_jax."
                )
            try:
                return _unpack(header, arrays)
            except Exception as error:
                raise damaged from error


def _unpack(
    header: dict[str, Any], file: Any
) -> tuple[Tree, dict[str, Any], Checkpoint, Row, Settings]:
    layout = Layout.of(build_tree(header["manifold"], map(build_manifold, header["factors"])))
    entries: Any = {name: functools.partial(file.__getitem__, name) for name in file}
    if header["version"] == 1:
        header, entries = from_version_1(header, entries, layout)
    if header["version"] <= 2:
        header, entries = from_version_2(header, entries)
    if header["version"] <= 3:
        header = from_version_3(header)

    def get(name: str) -> Any:
        array = entries[name]()
        return as_jax(
            array.view(jnp.dtype(header["dtypes"][name])) if name in header["dtypes"] else array
        )

    def under(prefix: str) -> dict[str, Any]:
        return {x.removeprefix(f"{prefix}/"): get(x) for x in entries if x.startswith(f"{prefix}/")}

    def each_block(prefix: str) -> tuple[dict[str, Any], ...]:
        return tuple(under(f"{prefix}/{i}") for i in range(len(layout.blocks)))

    def in_order(prefix: str, names: tuple[str, ...]) -> tuple[Any, ...]:
        return tuple(
            TreeAnchor(**x) if "ancestors" in x else tuple(x[k] for k in names if k in x) or None
            for x in each_block(prefix)
        )

    point = Point(
        coordinates=tuple(get(f"state/point/coordinates/{i}") for i in range(len(layout.blocks))),
        value=get("state/point/value"),
        logdensity=get("state/point/logdensity"),
        gradient=tuple(get(f"state/point/gradient/{i}") for i in range(len(layout.blocks))),
    )
    ladder = swaps = joint = None
    if header["num_temperatures"]:
        reference = in_order("state/ladder/reference", _REFERENCE)
        ladder = Ladder(
            inverse_temperatures=get("state/ladder/inverse_temperatures"), reference=reference
        )
        swaps = Swaps(**under("state/swaps"))
    if roots := under("state/joint/roots"):
        joint = Joint(
            anchors=in_order("state/joint/anchors", _ANCHOR),
            slot=get("state/joint/slot"),
            roots=roots,
        )
    saved = Checkpoint(
        point=point,
        simple=each_block("state/simple"),
        dense=each_block("state/dense"),
        joint=joint,
        ladder=ladder,
        swaps=swaps,
        map=Map(in_order("state/map/anchors", _ANCHOR), arrays)
        if (arrays := under("state/map/arrays"))
        else None,
        **{name: get(f"state/{name}") for name in ("key", "log_step_size", "modes", "length")},
    )
    flips = tuple(Flip(factor, tuple(linked)) for factor, linked in header["flips"])
    settings = Settings(
        recipe=Recipe(layout, flips=flips, **{name: header[name] for name in _RECIPE_FIELDS}),
        forms=tuple(header["forms"]),
        spaces=tuple(map(build_manifold, header["spaces"])),
        doubts=tuple(Doubt(*doubt) for doubt in header["doubts"]),
        funnels=tuple(
            Funnel(scale, tuple(names), is_deep) for scale, names, is_deep in header["funnels"]
        ),
        **{name: header[name] for name in _SETTINGS_FIELDS},
    )
    draws = build_tree(header["draws"], (get(f"draws/{i}") for i in itertools.count()))
    stats = {name: get(f"stats/{name}") for name in header["stats"]}
    return draws, stats, saved, Row(**under("warmup")), settings

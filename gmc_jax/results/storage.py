"""The file of a saved run. docs/saving.md describes the format."""

import dataclasses
import glob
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

from gmc_jax.adaptation.state import Row
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree
from gmc_jax.common.xla import to_host_device
from gmc_jax.engine.checkpoint import Checkpoint, thaw
from gmc_jax.engine.settings import Settings
from gmc_jax.fit.hubs import Funnel
from gmc_jax.kernels.flips import Flip
from gmc_jax.kernels.jumps import Mixture, Modes
from gmc_jax.kernels.retry import Retrying
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.surface import Embedding
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.tuned import StoredTable, TunedMetric, spaces_of
from gmc_jax.recipe import Recipe
from gmc_jax.results.descriptions import (
    build_manifold,
    build_tree,
    describe_manifold,
    describe_tree,
    is_whole,
)
from gmc_jax.results.members import Fields, Mixed, from_parts, in_parts
from gmc_jax.results.migration import entries_under, migrate
from gmc_jax.runtime.memory import check_room

FORMAT, VERSION = "gmc_jax", 7
_MAX_HEADER_BYTES = 2**24
_RECIPE_FIELDS = (
    "kernel",
    "metric",
    "target_acceptance_rate",
    "max_tree_depth",
    "num_temperatures",
    "reparameterize",
    "has_walls",
    "mode_starts",
    "starts_choose",
    "pins_chains",
    "step_size",
    "num_integration_steps",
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
_REFERENCE = ("centre", "width")
Arrays = dict[str, Any]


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


def remove_scratch_files(path: Path) -> None:
    """Those that a killed run left. Only the owner of a checkpoint may call this."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial"):
        scratch.unlink(missing_ok=True)


def write(path: Any, run: Fields, more: Arrays | None = None) -> None:
    """`more` are entries that `read` passes over."""
    if not isinstance(run.checkpoint, Mixed):
        header, arrays = _packed(run)
        return write_file(path, header, arrays | (more or {}))
    parts = [(places, *_packed(part)) for places, part in in_parts(run)]
    header = {"format": FORMAT, "version": VERSION, "shape": run.checkpoint.index.shape}
    arrays = {}
    for k, (places, _, own) in enumerate(parts):
        arrays |= {f"parts/{k}/{name}": x for name, x in (own | {"places": places}).items()}
    write_file(path, header | {"parts": [x[1] for x in parts]}, arrays | (more or {}))


def _packed(run: Fields) -> tuple[dict[str, Any], Arrays]:
    (draws, stats, saved, history, settings), recipe = run, run.settings.recipe
    tables = saved.metric.tables
    state = saved._asdict() | {"metric": None, "scales": saved.metric.scales}
    state |= {"tables": [table.arrays for table in tables]}
    if saved.modes:
        state["modes"] = saved.modes._replace(
            mixture=dataclasses.replace(saved.modes.mixture, table=saved.modes.mixture.table.arrays)
        )
    if saved.ladder:
        reference = [x and dict(zip(_REFERENCE, x, strict=True)) for x in saved.ladder.reference]
        state["ladder"] = saved.ladder._replace(reference=tuple(reference))
    arrays = dict(_entries("draws", jax.tree.leaves(draws)))
    arrays |= {f"stats/{name}": values for name, values in stats.items()}
    arrays |= dict(_entries("warmup", history)) | dict(_entries("state", state))
    arrays |= dict(_entries("embedding", (outer := settings.embedding) and outer.arrays))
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
        "scales": saved.metric.forms,
        "tables": [[table.kind, table.blocks, table.rounds] for table in tables],
        "modes": saved.modes
        and [saved.modes.mixture.table.blocks, saved.modes.mixture.table.rounds],
        "embedding": outer
        and [
            describe_tree(outer.layout.manifold),
            [*map(describe_manifold, outer.layout.factors)],
            outer.rank,
        ],
        "gathers": bool(saved.retrying and saved.retrying.gathers),
        "entries": list(arrays),
        "doubts": settings.doubts,
        "funnels": settings.funnels,
        "dtypes": dtypes,
        "flips": [[flip.factor, flip.linked] for flip in recipe.flips],
        **{name: getattr(recipe, name) for name in _RECIPE_FIELDS},
        **{name: getattr(settings, name) for name in _SETTINGS_FIELDS},
    }
    return header, arrays


def write_file(path: Any, header: dict[str, Any], arrays: Arrays) -> None:
    path = check_writable(path)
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


def _entries(prefix: str, tree: Tree) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        yield f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}", leaf


def read(path: Any) -> Fields:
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
                # Reading an entry also checks its name and its checksum.
                return _whole(header, {name: arrays[name] for name in arrays})
            except Exception as error:
                raise damaged from error


def _whole(header: dict[str, Any], entries: Arrays) -> Fields:
    if "parts" not in header:
        return _unpack(header, entries)
    own = [entries_under(f"parts/{k}/", entries) for k in range(len(header["parts"]))]
    parts = zip(header["parts"], own, strict=True)
    return from_parts([(x["places"].tolist(), _unpack(y, x)) for y, x in parts], header["shape"])


def _unpack(header: dict[str, Any], entries: Arrays) -> Fields:
    layout = Layout.of(build_tree(header["manifold"], map(build_manifold, header["factors"])))
    header, entries = migrate(header, entries, layout)
    if missing := set(header["entries"]) - set(entries):
        raise KeyError(missing)

    def get(name: str) -> Any:
        dtype = header["dtypes"].get(name)
        return to_host_device(entries[name].view(jnp.dtype(dtype)) if dtype else entries[name])

    def under(prefix: str) -> dict[str, Any]:
        return {x.removeprefix(f"{prefix}/"): get(x) for x in entries if x.startswith(f"{prefix}/")}

    def each_block(prefix: str) -> tuple[dict[str, Any], ...]:
        return tuple(under(f"{prefix}/{i}") for i in range(len(layout.blocks)))

    point = Point(
        coordinates=tuple(get(f"state/point/coordinates/{i}") for i in range(len(layout.blocks))),
        value=get("state/point/value"),
        logdensity=get("state/point/logdensity"),
        gradient=tuple(get(f"state/point/gradient/{i}") for i in range(len(layout.blocks))),
    )
    ladder = swaps = None
    if header["num_temperatures"]:
        ends = each_block("state/ladder/reference")
        reference = tuple(tuple(x[name] for name in _REFERENCE) if x else None for x in ends)
        ladder = Ladder(get("state/ladder/inverse_temperatures"), reference)
        swaps = Swaps(**under("state/swaps"))
    tables = tuple(
        StoredTable(kind, tuple(blocks), under(f"state/tables/{k}"), tuple(rounds))
        for k, (kind, blocks, rounds) in enumerate(header["tables"])
    )
    spaces, forms = spaces_of(layout.blocks), tuple(header["scales"])
    modes = None
    if header["modes"]:
        blocks, rounds = map(tuple, header["modes"])
        table = StoredTable("normal", blocks, under("state/modes/mixture/table"), rounds)
        mixture = Mixture(
            table, *(get(f"state/modes/mixture/{x}") for x in ("log_weights", "log_volumes"))
        )
        peaks = tuple(get(f"state/modes/peaks/{i}") for i in range(len(layout.blocks)))
        counts = {name: get(f"state/modes/{name}") for name in ("labels", "climbs")}
        modes = Modes(mixture, peaks=peaks, **counts)
    retrying, memory = under("state/retrying"), under("state/memory")
    saved = Checkpoint(
        point=point,
        metric=TunedMetric(spaces, forms, each_block("state/scales"), tables),
        slots=tuple(get(f"state/slots/{k}") for k in range(len(tables))),
        ladder=ladder,
        swaps=swaps,
        modes=modes,
        retrying=Retrying(**retrying, gathers=header["gathers"]) if retrying else None,
        memory=Memory(**memory) if memory else None,
        **{name: get(f"state/{name}") for name in ("key", "log_step_size", "length")},
    )
    if not saved.length.ndim and all(is_whole(unwrap(factor)[0]) for factor in layout.factors):
        # An old file does not list its entries, so this is how a missing one shows.
        thaw(layout, saved)
    flips = tuple(Flip(factor, tuple(linked)) for factor, linked in header["flips"])
    embedding = None
    if header["embedding"]:
        tree, factors, rank = header["embedding"]
        own = {name: entries[f"embedding/{name}"] for name in ("centre", "root", "weights")}
        embedding = Embedding(
            Layout.of(build_tree(tree, map(build_manifold, factors))), rank=rank, **own
        )
    settings = Settings(
        embedding=embedding,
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
    return Fields(draws, stats, saved, Row(**under("warmup")), settings)

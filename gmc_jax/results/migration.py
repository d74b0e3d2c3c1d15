"""Reading files of earlier format versions as the current one."""

from typing import Any

import numpy as np

from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.retry import MOST_LEVELS
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.stiefel import Orthonormal
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.metrics.tables import KINDS
from gmc_jax.peaks.findings import Findings
from gmc_jax.recipe import MOST_CLIMBERS

Entries = dict[str, np.ndarray]
_ROOT_NAMES = {0: (), 2: ("factor", "inverse"), 3: ("scales", "basis", "stretch")}


def migrate(header: dict[str, Any], entries: Entries, layout: Layout) -> tuple[Any, Entries]:
    if header["version"] == 1:
        header, entries = _from_version_1(header, entries, layout)
    if header["version"] <= 2:
        header, entries = _from_version_2(header, entries)
    if header["version"] <= 3:
        header = header | {"has_walls": False}
    if header["version"] <= 4:
        header, entries = _from_version_4(header, entries, layout)
    if header["version"] <= 5:
        header = header | {"gathers": False, "modes": None, "embedding": None, "mode_starts": None}
    if header["version"] <= 5 and header["kernel"] == "hmc":
        # No trajectory was retried then, but those of a resumed run are.
        entries = entries | {"state/retrying/levels": np.array(MOST_LEVELS, np.int32)}
    if header["version"] <= 6:
        header, entries = _from_version_6(header, entries)
    header = {"step_size": None, "num_integration_steps": None} | header
    entries = _with_what_was_not_kept(entries)
    if "state/choice" in entries:
        header, entries = _from_alternatives(header, entries)
    return header, entries


def with_all_stats(stats: dict[str, Any], counted: dict[str, Any]) -> dict[str, Any]:
    """For a run that resumes: what the loop counts today, and its own did not, is zero."""
    return {name: np.zeros(stats["lp"].shape, x.dtype) for name, x in counted.items()} | stats


def _from_version_1(
    header: dict[str, Any], entries: Entries, layout: Layout
) -> tuple[Any, Entries]:
    """Version 1 numbered the arrays of a metric, and kept no record of the warm-up."""
    entries, is_dense, length = (
        dict(entries),
        entries["state/is_dense"],
        entries["state/length"],
    )
    for i, (block, form) in enumerate(zip(layout.blocks, header["forms"], strict=True)):
        for kind in ("simple", "dense"):
            prefix = f"state/{kind}/{i}/"
            count = sum(name.startswith(prefix) for name in entries)
            is_root = kind == "dense" or form in ("full", "low_rank")
            for number, name in enumerate(
                _ROOT_NAMES[count] if is_root else _scale_names(block, form)
            ):
                entries[prefix + name] = entries.pop(f"{prefix}{number}")
        for number, name in enumerate(("centre", "width")):
            if (old := f"state/ladder/reference/{i}/{number}") in entries:
                entries[f"state/ladder/reference/{i}/{name}"] = entries.pop(old)
    entries["state/modes"] = is_dense.astype(np.int32)
    for name in ("transitions", "gradients", "step_size", "length", "divergences"):
        entries[f"warmup/{name}"] = np.zeros(0, length.dtype)
    entries["warmup/modes"] = np.zeros((0, len(is_dense)), np.int32)
    return header | {"doubts": [], "dtypes": {}}, entries


def _from_version_2(header: dict[str, Any], entries: Entries) -> tuple[Any, Entries]:
    """Version 2 restarted no chain, knew no funnels, and could not go on with a warm-up."""
    restarts = 0 * entries["warmup/transitions"]
    header = header | {
        "is_unfinished": False,
        "asked_warmup": None,
        "reparameterize": False,
        "funnels": [],
    }
    return header, entries | {"warmup/restarts": restarts}


def _from_version_4(
    header: dict[str, Any], entries: Entries, layout: Layout
) -> tuple[Any, Entries]:
    """Version 4 held every metric that warm-up had tried, most of them once for each chain."""
    kinds, lead = entries["state/modes"], entries["state/log_step_size"].shape
    new = {name.replace("state/simple/", "state/scales/"): x for name, x in entries.items()}
    new["warmup/kinds"] = new.pop("warmup/modes")
    transitions = entries["warmup/transitions"]
    new["warmup/dropped"] = np.full((len(transitions), MOST_CLIMBERS), np.inf, transitions.dtype)
    tables: list[Any] = []
    for number in np.unique(kinds[kinds > 0]):
        kind, blocks = KINDS[number], np.flatnonzero(kinds == number).tolist()
        arrays, slots = _OLD_TABLES[kind](entries, blocks, lead)
        rounds: tuple[int, ...] = ()
        if kind == "joint":
            arrays |= _members_root(arrays, Generators(layout.blocks).mask(kinds == number))
        if "root.between" in arrays:
            first = (0,) * len(lead)
            own = {k[5:]: x[first] for k, x in arrays.items() if k.startswith("root.")}
            rounds = SparseRoot(**own, blocks=None).with_rounds().rounds
        new |= {f"state/tables/{len(tables)}/{name}": x for name, x in arrays.items()}
        new[f"state/slots/{len(tables)}"] = slots
        tables.append([kind, blocks, rounds])
    return header | {"scales": header["forms"], "tables": tables, "entries": []}, new


def _from_version_6(header: dict[str, Any], entries: Entries) -> tuple[Any, Entries]:
    """Version 6 searched only when asked, so any other run had the modes that its starts chose."""
    doubts = header["doubts"]
    if np.any(entries.get("state/modes/lone_peaks", 0)):
        text = "Some modes were reached by only one climb, so others may have been missed."
        doubts = [*doubts, ["mode_search", text]]
    more = {"starts_choose": header["mode_starts"] is None, "pins_chains": False, "doubts": doubts}
    return header | more, entries


def _with_what_was_not_kept(entries: Entries) -> Entries:
    """As zeros. A sparse root without its blocks served a metric that never reads them."""
    rows, zeros = entries["warmup/transitions"], {}
    for name, tiles in entries.items():
        if name.endswith("/root.within"):
            zeros[name.replace(".within", ".blocks")] = np.zeros_like(tiles)
    search = np.zeros((*rows.shape, len(Findings())), rows.dtype)
    if (old := entries.get("warmup/search")) is not None:
        search[..., : old.shape[-1]] = old
    return zeros | entries | {"warmup/search": search}


def _from_alternatives(header: dict[str, Any], entries: Entries) -> tuple[Any, Entries]:
    """Each run of a batch had chosen one table, or none. All were cut from the first."""
    kind, blocks, _ = header["tables"][0]
    if kind != "dense":
        each = np.array([np.isin(blocks, own) for _, own, _ in [(0, [], 0), *header["tables"]]])
        members = each[entries["state/choice"]]
        if rungs := header["num_temperatures"]:
            members = members[..., None, :].repeat(rungs, -2)
        entries = entries | {"state/tables/0/members": members}
    return header | {"tables": header["tables"][:1]}, entries


def entries_under(prefix: str, entries: Entries, new_prefix: str = "") -> Entries:
    return {
        new_prefix + k.removeprefix(prefix): x for k, x in entries.items() if k.startswith(prefix)
    }


def _of_blocks(prefix: str, entries: Entries, blocks: list[int]) -> Entries:
    return {
        k: x for i in blocks for k, x in entries_under(f"{prefix}/{i}/", entries, f"{i}.").items()
    }


def _as_table(own: Entries, lead: tuple[int, ...]) -> tuple[Entries, np.ndarray]:
    """Chains whose arrays are equal share a row. Rungs lead a table, and follow in the slots."""
    seen: dict[bytes, int] = {}
    firsts = [
        seen.setdefault(b"".join(x[i].tobytes() for x in own.values()), i) for i in range(lead[0])
    ]
    rows, slots = np.unique(firsts, return_inverse=True)
    table = {name: np.moveaxis(x[rows], 0, len(lead) - 1) for name, x in own.items()}
    return table, np.broadcast_to(slots.astype(np.int32), lead[::-1]).T


def _dense_table(
    entries: Entries, blocks: list[int], lead: tuple[int, ...]
) -> tuple[Entries, np.ndarray]:
    return _as_table(_of_blocks("state/dense", entries, blocks), lead)


def _joint_table(
    entries: Entries, blocks: list[int], lead: tuple[int, ...]
) -> tuple[Entries, np.ndarray]:
    own = _of_blocks("state/joint/anchors", entries, blocks) | {"slot": entries["state/joint/slot"]}
    arrays, slots = _as_table(own, lead)
    old_slots = arrays.pop("slot")
    picks = (*np.indices(old_slots.shape)[:-1], old_slots)
    return arrays | {
        name: x[picks] for name, x in entries_under("state/joint/roots/", entries, "root.").items()
    }, slots


def _members_root(arrays: Entries, is_member: np.ndarray) -> Entries:
    """A joint root had entries for the blocks outside the joint metric too, which it kept apart."""
    if is_member.all():
        return {}
    if "root.factor" in arrays:
        return {"root.factor": arrays["root.factor"][..., is_member, :][..., is_member]}
    if "root.basis" in arrays:
        return {
            "root.scales": arrays["root.scales"][..., is_member],
            "root.basis": arrays["root.basis"][..., is_member, :],
        }
    renumbered = np.where(is_member, np.cumsum(is_member) - 1, 0).astype(np.int32)
    own = {name: arrays[name][..., is_member] for name in ("root.places", "root.widths")}
    return own | {"root.entries": renumbered[arrays["root.entries"]]}


def _chart_table(
    entries: Entries, blocks: list[int], lead: tuple[int, ...]
) -> tuple[Entries, np.ndarray]:
    arrays = _of_blocks("state/map/anchors", entries, blocks) | entries_under(
        "state/map/arrays/", entries, "map."
    )
    arrays["root.factor"] = arrays.pop("map.root")
    return {name: x[None] for name, x in arrays.items()}, np.zeros(lead, np.int32)


_OLD_TABLES = {"dense": _dense_table, "joint": _joint_table, "chart": _chart_table}


def _scale_names(block: Any, form: str) -> tuple[str, ...]:
    base = unwrap(block)[0]
    if form == "unit" or not isinstance(base, Orthonormal):
        return ("scale",)
    n, p = base.shape
    return ("column_scale",) * (n > p) + ("plane_scale",) * (
        p > 1 and not isinstance(base, Grassmann)
    )

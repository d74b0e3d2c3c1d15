"""Reading files of earlier format versions as the current one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.stiefel import Orthonormal

Entries = dict[str, Callable[[], np.ndarray]]
_ROOT_NAMES = {0: (), 2: ("factor", "inverse"), 3: ("scales", "basis", "stretch")}


def from_version_1(header: dict[str, Any], entries: Entries, layout: Layout) -> tuple[Any, Entries]:
    """Version 1 numbered the arrays of a metric, and kept no record of the warm-up."""
    entries, is_dense, length = (
        dict(entries),
        entries["state/is_dense"](),
        entries["state/length"](),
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
    entries["state/modes"] = lambda: is_dense.astype(np.int32)
    for name in ("transitions", "gradients", "step_size", "length", "divergences"):
        entries[f"warmup/{name}"] = lambda: np.zeros(0, length.dtype)
    entries["warmup/modes"] = lambda: np.zeros((0, len(is_dense)), np.int32)
    return header | {"doubts": [], "dtypes": {}}, entries


def from_version_2(header: dict[str, Any], entries: Entries) -> tuple[Any, Entries]:
    """Version 2 restarted no chain, knew no funnels, and could not go on with a warm-up."""
    restarts = 0 * entries["warmup/transitions"]()
    header = header | {
        "is_unfinished": False,
        "asked_warmup": None,
        "reparameterize": False,
        "funnels": [],
    }
    return header, entries | {"warmup/restarts": lambda: restarts}


def from_version_3(header: dict[str, Any]) -> dict[str, Any]:
    """Version 3 knew no inequalities."""
    return header | {"has_walls": False}


def _scale_names(block: Any, form: str) -> tuple[str, ...]:
    base = unwrap(block)[0]
    if form == "unit" or not isinstance(base, Orthonormal):
        return ("scale",)
    n, p = base.shape
    return ("column_scale",) * (n > p) + ("plane_scale",) * (
        p > 1 and not isinstance(base, Grassmann)
    )

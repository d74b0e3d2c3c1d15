"""Manifolds and pytree structures as JSON, and back."""

import collections
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np

from gmc_jax.common.trees import Tree, is_traced, named_leaves
from gmc_jax.manifolds.base import Manifold, set_fields
from gmc_jax.manifolds.bounded import Interval, Ordered
from gmc_jax.manifolds.built_in import FIELDS
from gmc_jax.manifolds.power import Power

_KINDS = {kind.__name__: kind for kind in FIELDS}


@dataclass(frozen=True)
class Unsaved(Manifold):
    """Stands in for a manifold that is defined by code, which a file does not hold."""

    name: str
    sizes: tuple[int, ...]
    options: str = ""  # those of its attributes that are plain numbers or flags

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ValueError(f"The code of the manifold {self.name} is not saved with a run.")

    project = geodesic = nearest = _refuse  # type: ignore[assignment]


def describe_manifold(manifold: Any) -> list[Any] | None:
    if manifold is None:
        return None
    name = type(manifold).__name__
    if isinstance(manifold, Power):
        return [name, describe_manifold(manifold.manifold), manifold.count]
    if type(manifold) in FIELDS:
        values = (getattr(manifold, field) for field in FIELDS[type(manifold)])
        return [name, *(np.asarray(x).tolist() if np.ndim(x) else x for x in values)]
    if isinstance(manifold, Unsaved):
        return ["Unsaved", manifold.name, list(manifold.shape), manifold.options]
    attributes = sorted(getattr(manifold, "__dict__", {}).items())
    options = [
        f"{k}={float(x):g}" for k, x in attributes if isinstance(x, int | float) and k[0] != "_"
    ]
    return ["Unsaved", name, list(manifold.shape), ", ".join(options)]


def is_described_by(manifold: Any, saved: Any) -> bool:
    """What a file could not hold matches anything: a traced bound, or options in version 1."""

    def matches(new: Any, old: Any) -> bool:
        if isinstance(new, list) and isinstance(old, list):
            return len(new) == len(old) and all(map(matches, new, old))
        return new == old or old == "" or (isinstance(old, float) and math.isnan(old))

    return matches(describe_manifold(manifold), describe_manifold(saved))


def without_traced_bounds(manifold: Any) -> Any:
    """A result outlives the trace, so it has NaN in their place."""
    if isinstance(manifold, Power):
        return Power(without_traced_bounds(manifold.manifold), manifold.count)
    if not isinstance(manifold, Interval | Ordered) or not is_traced((manifold.low, manifold.high)):
        return manifold
    manifold = copy.copy(manifold)
    set_fields(
        manifold, **{x: math.nan for x in ("low", "high") if is_traced(getattr(manifold, x))}
    )
    return manifold


def is_whole(manifold: Any) -> bool:
    """Whether a saved manifold can be sampled as it is."""
    bounds = (getattr(manifold, name, None) for name in ("low", "high"))
    return not isinstance(manifold, Unsaved) and not any(
        isinstance(x, float) and math.isnan(x) for x in bounds
    )


def build_manifold(description: list[Any] | None) -> Any:
    if description is None:
        return None
    name, *arguments = description
    if name == "Power":
        return Power(build_manifold(arguments[0]), arguments[1])
    if name == "Unsaved":
        return Unsaved(arguments[0], tuple(arguments[1]), *arguments[2:])
    kind = _KINDS[name]
    values = dict(zip(FIELDS[kind], arguments, strict=False))
    if any(isinstance(x, float) and math.isnan(x) for x in arguments):
        manifold = object.__new__(kind)
        lists = {k: x for k, x in values.items() if isinstance(x, list)}
        values |= {k: tuple(x) if k == "sizes" else np.array(x) for k, x in lists.items()}
        set_fields(manifold, **values)
        return manifold
    return kind(*arguments) if "sizes" in values else kind(**values)


def describe_tree(tree: Tree) -> Any:
    """The containers alone, with children in JAX's order. A class of the user's becomes a dict."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return "leaf"
    if isinstance(tree, tuple | list):
        children = [describe_tree(child) for child in tree]
        if hasattr(tree, "_fields"):
            return {
                "type": "namedtuple",
                "name": type(tree).__name__,
                "keys": tree._fields,
                "children": children,
            }
        return {"type": "tuple" if isinstance(tree, tuple) else "list", "children": children}
    if isinstance(tree, dict) and all(isinstance(key, str | int) for key in tree):
        is_ordered = isinstance(tree, collections.OrderedDict)
        keys = list(tree) if is_ordered else sorted(tree)
        kind = "ordered_dict" if is_ordered else "dict"
        return {"type": kind, "keys": keys, "children": [describe_tree(tree[key]) for key in keys]}
    names = list(named_leaves(tree))
    return {"type": "ordered_dict", "keys": names, "children": ["leaf"] * len(names)}


def build_tree(description: Any, leaves: Iterator[Any]) -> Tree:
    if description is None or description == "leaf":
        return description and next(leaves)
    children = [build_tree(child, leaves) for child in description["children"]]
    keys = description.get("keys", ())
    builders: dict[str, Callable[[], Tree]] = {
        "list": lambda: children,
        "tuple": lambda: tuple(children),
        "dict": lambda: dict(zip(keys, children, strict=True)),
        "ordered_dict": lambda: collections.OrderedDict(zip(keys, children, strict=True)),
        "namedtuple": lambda: collections.namedtuple(description["name"], keys)(*children),
    }
    return builders[description["type"]]()

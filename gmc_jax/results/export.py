"""Handing a run to ArviZ."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.common.checks import import_extra
from gmc_jax.common.trees import Tree, named_leaves
from gmc_jax.diagnostics.batch import stacked
from gmc_jax.diagnostics.quantities import Parameter, quantities
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.runtime.effort import LARGE_ARRAYS, Effort
from gmc_jax.runtime.programs import run_once


class Extras(NamedTuple):
    """What a model can add to its draws, by name."""

    log_likelihood: dict[str, Any]
    observed_data: dict[str, Any]
    dims: dict[str, list[str]]


def pointwise(function: Any, draws: Tree) -> Tree:
    of_chain = functools.partial(jax.lax.map, function, batch_size=64)
    # The data sets of a batch then share one program.
    return run_once(
        None, functools.partial(jax.lax.map, of_chain), draws, effort=Effort(LARGE_ARRAYS)
    )


def _posterior(parameters: dict[str, Parameter]) -> dict[str, Any]:
    arrays = {name: parameter.draws for name, parameter in parameters.items()}
    for name, parameter in parameters.items():
        if parameter.base is not None and parameter.base._is_complex:
            draws = arrays.pop(name)
            arrays[_unused(f"{name}_real", arrays)] = draws.real
            arrays[_unused(f"{name}_imag", arrays)] = draws.imag
        if isinstance(parameter.base, Grassmann):
            table = quantities(parameter)
            label = _unused(f"{name}_{table.label.partition('(')[0]}", arrays)
            arrays[label] = table.values.reshape(table.values.shape[:2] + table.shape)
    return arrays


def _unused(name: str, taken: Any) -> str:
    return _unused(name + "_", taken) if name in taken else name


def to_arviz(
    draws: Tree,
    runs: list[dict[str, Parameter]],
    stats: dict[str, Any],
    coords: Any,
    dims: Any,
    log_likelihood_fn: Any,
    extras: Extras,
) -> Any:
    arviz = import_extra("arviz", "arviz")
    likelihood, parameters, batch = extras.log_likelihood, runs[0], stats["lp"].shape[:-2]
    if log_likelihood_fn is not None:
        by_chain = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) + 1 :]), draws)
        likelihood = jax.tree.map(
            lambda x: np.reshape(x, stats["lp"].shape + x.shape[2:]),
            pointwise(log_likelihood_fn, by_chain),
        )
        likelihood = named_leaves(likelihood if isinstance(likelihood, dict) else {"y": likelihood})
    posteriors = [*map(_posterior, runs)]
    groups = {
        "posterior": {k: stacked(batch, [x[k] for x in posteriors]) for k in posteriors[0]},
        "log_likelihood": likelihood,
        "observed_data": extras.observed_data,
    }
    known = {name: x for group in reversed(groups.values()) for name, x in group.items()}
    for name in set(dims or ()) & set(parameters) - set(known):
        dims = dict(dims)
        dims |= dict.fromkeys((f"{name}_real", f"{name}_imag"), dims.pop(name))
    if unknown := [name for name in dims or () if name not in known]:
        raise ValueError(f"dims names {unknown}, which is not in {list(known)}.")
    dims = {
        k: [x] if isinstance(x, str) else list(x) for k, x in (extras.dims | (dims or {})).items()
    }
    # ArviZ would drop a variable that has the name of a dimension.
    leading = ["run"] if len(batch) == 1 else [f"run_{i}" for i in range(len(batch))]
    axes = {"chain", "draw", *leading, *(axis for listed in dims.values() for axis in listed)}
    axes |= {f"{name}_dim_{i}" for name, x in known.items() for i in range(np.ndim(x))}
    names = {name: _unused(name, axes | set(known)) if name in axes else name for name in known}
    groups = {
        k: {names[name]: np.asarray(x) for name, x in group.items()}
        for k, group in groups.items()
        if group
    }
    groups["sample_stats"] = {name: np.asarray(x) for name, x in stats.items()}
    dims = {names[name]: listed for name, listed in dims.items() if name in names}
    given = dict(dims)
    observed = groups.pop("observed_data", {}) if batch else {}
    for group in groups.values() if batch else ():
        # ArviZ reads the first two axes as the chain and the draw.
        for name, x in group.items():
            own = given.get(name, [])
            own = own + [f"{name}_dim_{i}" for i in range(len(own), x.ndim - len(batch) - 2)]
            group[name], dims[name] = (
                np.moveaxis(x, [len(batch), len(batch) + 1], [0, 1]),
                leading + own,
            )
    # Each major version accepts the other's call, and builds the wrong thing from it.
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    for name in groups if batch else ():
        dataset = data[name] if arviz.__version__.startswith("0.") else data[name].to_dataset()
        data[name] = dataset.transpose(*leading, ...)
    if observed:
        own = {k: [*leading, *given.get(k, [])] for k in observed}
        if arviz.__version__.startswith("0."):
            data.extend(arviz.from_dict(observed_data=observed, coords=coords, dims=own))
        else:
            more = arviz.from_dict({"observed_data": observed}, coords=coords, dims=own)
            data["observed_data"] = more["observed_data"]
    return data

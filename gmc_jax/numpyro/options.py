"""The options of `numpyro.infer.NUTS`, in our terms."""

from typing import Any

# These tune how NumPyro's warm-up begins, and ours has no use for them.
_NEEDLESS = ("find_heuristic_step_size", "regularize_mass_matrix")
_INSTEAD = {
    "inverse_mass_matrix": "give metric= a dict with each site's mass matrix, not its inverse",
    "potential_fn": "pass the negated function and its manifold to gmc_jax.sample",
    "kinetic_fn": "choose a metric=",
    "trajectory_length": "limit max_tree_depth",
}
_INSTEAD_IN_SAMPLE = _INSTEAD | {
    "target_accept_prob": "write target_acceptance_rate=",
    "dense_mass": "write metric='joint', or leave it out, since 'auto' takes that where it pays",
    "adapt_mass_matrix": "write metric='unit' for False, and leave it out for True",
    "step_size": "leave it out, since warm-up finds it; or use GeodesicNUTS to fix one",
    "adapt_step_size": "leave it out for True; or use GeodesicNUTS to fix a step size",
    "init_params": "give the sites' values as initial_position=",
    "thinning": "write thin=",
    "progress_bar": "write progress=",
    "chain_method": "leave it out, since chains are vectorised; devices= spreads them",
    **dict.fromkeys(_NEEDLESS, "leave it out, since this warm-up has no use for it"),
}


def refuse_in_sample(options: dict[str, Any]) -> None:
    for name in options:
        if name in _INSTEAD_IN_SAMPLE:
            raise TypeError(f"gmc_jax.numpyro.sample has no {name}: {_INSTEAD_IN_SAMPLE[name]}.")
    if isinstance(options.get("max_tree_depth"), tuple):
        raise TypeError("max_tree_depth must be one number, for warm-up and sampling alike.")


def refuse_others(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in (*_NEEDLESS, *_INSTEAD):
            raise TypeError(f"GeodesicNUTS got an unexpected keyword argument {name!r}.")
        if name in _INSTEAD and value is not None and value is not False:
            raise TypeError(f"GeodesicNUTS has no {name}: {_INSTEAD[name]}.")


def read_metric(metric: Any, dense_mass: Any, adapt_mass_matrix: bool) -> Any:
    if not (isinstance(metric, str) and metric == "auto"):
        if dense_mass:
            raise ValueError("Give either metric or dense_mass=True, which means metric='joint'.")
        return metric
    return "unit" if not adapt_mass_matrix else "joint" if dense_mass else "auto"

"""Posteriors of posteriordb, which have only ordinary parameters, with its reference moments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import gmc_jax as gmc
from benchmarks.models.data import read_json
from benchmarks.models.problem import Problem, columns

REAL, POSITIVE = gmc.Euclidean, gmc.Positive
# The references rest on about this many effective draws.
_REFERENCE_DRAWS = 5_000


def _normal(x, mean=0.0, sd=1.0):
    return -jnp.sum(((x - mean) / sd) ** 2 / 2 + jnp.log(sd))


def _student(x, degrees, centre, scale):
    return -(degrees + 1) / 2 * jnp.log1p(((x - centre) / scale) ** 2 / degrees)


def _with_intercept(*inputs):
    return np.stack([np.ones(len(inputs[0])), *inputs], 1).astype(float)


def eight_schools(data, is_centred):
    def effects(p):
        return p["theta"] if is_centred else p["mu"][..., None] + p["tau"][..., None] * p["theta"]

    def logdensity(p):
        spread = _normal(p["theta"], p["mu"], p["tau"]) if is_centred else _normal(p["theta"])
        prior = spread + _normal(p["mu"], 0, 5) + _student(p["tau"], 1, 0, 5)
        return prior + _normal(data["y"], effects(p), data["sigma"])

    manifold = {"mu": REAL(), "tau": POSITIVE(), "theta": REAL(8)}
    return logdensity, manifold, lambda p: {"theta": effects(p)}


def arma(data):
    def logdensity(p):
        def next_error(last, value):
            error = value - p["mu"] - p["phi"] * last[0] - p["theta"] * last[1]
            return (value, error), error

        errors = jax.lax.scan(next_error, (p["mu"], 0 * p["mu"]), data["y"])[1]
        prior = _normal(p["mu"], 0, 10) + _normal(p["phi"], 0, 2) + _normal(p["theta"], 0, 2)
        return prior + _student(p["sigma"], 1, 0, 2.5) + _normal(errors, 0, p["sigma"])

    return logdensity, {"mu": REAL(), "phi": REAL(), "theta": REAL(), "sigma": POSITIVE()}


def autoregression(data):
    windows = np.lib.stride_tricks.sliding_window_view(data["y"], 6)

    def logdensity(p):
        prior = _normal(p["alpha"], 0, 10) + _normal(p["beta"], 0, 10)
        fit = _normal(windows[:, 5], p["alpha"] + windows[:, 4::-1] @ p["beta"], p["sigma"])
        return prior + _student(p["sigma"], 1, 0, 2.5) + fit

    return logdensity, {"alpha": REAL(), "beta": REAL(5), "sigma": POSITIVE()}


def garch(data):
    def persistence(p):
        return p["share"] * (1 - p["alpha1"])

    def logdensity(p):
        def next_variance(variance, shock):
            return p["alpha0"] + p["alpha1"] * shock**2 + persistence(p) * variance, variance

        shocks = data["y"] - p["mu"]
        variances = jax.lax.scan(next_variance, data["sigma1"] ** 2 + 0 * p["mu"], shocks)[1]
        return jnp.log1p(-p["alpha1"]) + _normal(shocks, 0, jnp.sqrt(variances))

    unit = gmc.Interval(0, 1)
    manifold = {"mu": REAL(), "alpha0": POSITIVE(), "alpha1": unit, "share": unit}
    return logdensity, manifold, lambda p: {"beta1": persistence(p)}


def _kernel(data, p, nugget):
    """The covariance of a Gaussian process, and the log prior of its two scales."""
    lags = np.subtract.outer(data["x"], data["x"]) / p["rho"]
    covariance = p["alpha"] ** 2 * jnp.exp(-(lags**2) / 2) + nugget * np.eye(len(lags))
    return covariance, 24 * jnp.log(p["rho"]) - 4 * p["rho"] + _normal(p["alpha"], 0, 2)


def process(data):
    def logdensity(p):
        covariance, prior = _kernel(data, p, p["sigma"])
        fit = stats.multivariate_normal.logpdf(data["y"], 0 * data["y"], covariance)
        return prior + _normal(p["sigma"]) + fit

    return logdensity, dict.fromkeys(("rho", "alpha", "sigma"), POSITIVE())


def process_of_counts(data):
    def logdensity(p):
        covariance, prior = _kernel(data, p, 1e-10)
        logs = jnp.linalg.cholesky(covariance) @ p["z"]
        return prior + _normal(p["z"]) + jnp.sum(data["k"] * logs - jnp.exp(logs))

    return logdensity, {"rho": POSITIVE(), "alpha": POSITIVE(), "z": REAL(len(data["x"]))}


def hidden_states(data):
    def logdensity(p):
        moves = jnp.log(jnp.stack([p["theta1"], p["theta2"]], 1))
        fits = -((data["y"][:, None] - p["mu"]) ** 2) / 2

        def forward(logs, fit):
            return fit + jax.nn.logsumexp(moves + logs[None], 1), None

        total = jax.nn.logsumexp(jax.lax.scan(forward, fits[0], fits[1:])[0])
        return total + _normal(p["mu"], np.array([3, 10]))

    rows = gmc.Simplex(2)
    return logdensity, {"theta1": rows, "theta2": rows, "mu": gmc.Ordered(2, positive=True)}


def _regression(inputs, outcome, prior=lambda p: 0):
    def logdensity(p):
        return prior(p) + _normal(outcome, inputs @ p["beta"], p["sigma"])

    return logdensity, {"beta": REAL(inputs.shape[1]), "sigma": POSITIVE()}


def earnings(data):
    return _regression(_with_intercept(data["height"]), data["earn"])


def party(data):
    ages = [data["age_discrete"] == age for age in (2, 3, 4)]
    others = [data[name] for name in ("educ1", "gender", "income")]
    inputs = _with_intercept(data["real_ideo"], data["race_adj"], *ages, *others)
    return _regression(inputs, data["partyid7"])


def correlated_inputs(data):
    return _regression(
        data["X"], data["y"], lambda p: _normal(jnp.append(p["beta"], p["sigma"]), 0, 10)
    )


def trend(data):
    def logdensity(p):
        prior = sum(_normal(p[k], data[f"pmu{k}"], data[f"ps{k}"]) for k in ("alpha", "beta"))
        return prior + _normal(data["y"], p["alpha"] + p["beta"] * data["x"], p["sigma"])

    return logdensity, {"alpha": REAL(), "beta": REAL(), "sigma": POSITIVE()}


def motorcycle(data):
    tags = ("1", "sigma_1")

    def logdensity(p):
        total = _student(p["Intercept"], 3, -13, 36) + _student(p["Intercept_sigma"], 3, 0, 10)
        curves = []
        for tag in tags:
            height, width, weights = (p[f"{name}_{tag}"] for name in ("sdgp", "lscale", "zgp"))
            total += _student(height, 3, 0, 36) + _normal(weights)
            total -= 2.124909 * jnp.log(width) + 0.0177 / width
            decay = jnp.exp(-((width * data[f"slambda_{tag}"][:, 0] / 2) ** 2))
            size = height * (2 * np.pi) ** 0.25 * jnp.sqrt(width)
            curves.append(data[f"Xgp_{tag}"] @ (size * decay * weights))
        noise = jnp.exp(p["Intercept_sigma"] + curves[1])
        return total + _normal(data["Y"], p["Intercept"] + curves[0], noise)

    manifold = {"Intercept": REAL(), "Intercept_sigma": REAL()}
    for tag in tags:
        manifold |= {f"sdgp_{tag}": POSITIVE(), f"lscale_{tag}": POSITIVE()}
        manifold[f"zgp_{tag}"] = REAL(data[f"Xgp_{tag}"].shape[1])
    return logdensity, manifold


def radon_in_minnesota(data, is_centred=True):
    county = data["county_idx"].astype(int) - 1
    inputs = np.stack([data["log_uppm"], data["floor_measure"]], 1)

    def logdensity(p):
        prior = _normal(jnp.append(p["beta"], p["mu_alpha"]), 0, 10)
        prior += _normal(p["sigma_alpha"]) + _normal(p["sigma_y"])
        alpha, centre, spread = p["alpha"], p["mu_alpha"], p["sigma_alpha"]
        prior += _normal(alpha, centre, spread) if is_centred else _normal(alpha)
        expected = (alpha if is_centred else centre + spread * alpha)[county] + inputs @ p["beta"]
        return prior + _normal(data["log_radon"], expected, p["sigma_y"])

    scales = dict.fromkeys(("sigma_alpha", "sigma_y"), POSITIVE())
    return logdensity, scales | {"mu_alpha": REAL(), "alpha": REAL(85), "beta": REAL(2)}


def radon_everywhere(data):
    county = data["county_idx"].astype(int) - 1

    def logdensity(p):
        total, expected = _normal(p["sigma_y"]), 0
        for name, factor in (("alpha", 1), ("beta", data["floor_measure"])):
            mean, spread, raw = p[f"mu_{name}"], p[f"sigma_{name}"], p[f"{name}_raw"]
            total += _normal(mean, 0, 10) + _normal(spread) + _normal(raw)
            expected += factor * (mean + spread * raw)[county]
        return total + _normal(data["log_radon"], expected, p["sigma_y"])

    manifold = {"sigma_y": POSITIVE()}
    for name in ("alpha", "beta"):
        manifold |= {f"mu_{name}": REAL(), f"sigma_{name}": POSITIVE(), f"{name}_raw": REAL(386)}
    return logdensity, manifold


def election(data):
    sizes = {"age": 4, "edu": 4, "age_edu": 16, "state": 51, "region_full": 5}
    keys = np.stack([data[name] for name in ("black", "female", "v_prev_full", *sizes)], 1)
    cells, which, voters = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    votes = np.bincount(which.ravel(), data["y"])
    inputs = _with_intercept(*cells.T[:3], cells[:, 0] * cells[:, 1])

    def logdensity(p):
        odds, total = inputs @ p["beta"], _normal(p["beta"], 0, 100)
        for name, spread, level in zip(sizes, p["spreads"], cells.T[3:], strict=True):
            total += _normal(p[name], 0, spread)
            odds += p[name][level.astype(int) - 1]
        return total + votes @ odds - voters @ jnp.logaddexp(0, odds)

    effects = {name: REAL(size) for name, size in sizes.items()}
    return logdensity, effects | {"beta": REAL(5), "spreads": gmc.Interval(0, 100, 5)}


def _problem(name, file, build, folder):
    data = {k: np.asarray(x, float) for k, x in read_json(folder, f"posteriordb/{file}").items()}
    logdensity, manifold, *derived = build(data)
    moments = read_json(folder, "posteriordb/references.json").get(name)
    if moments is None:
        return Problem(logdensity, manifold, lambda draws: columns(*draws.values()))
    # A quantity that only the reference has is left out, unless the model derives it.
    zeros = {site: np.zeros(space.shape) for site, space in manifold.items()}
    sites = [
        site for site in moments if site in manifold or (derived and site in derived[0](zeros))
    ]

    def watch(draws):
        values = draws | (derived[0](draws) if derived else {})
        return columns(*(values[site] for site in sites))

    mean, sd = (np.concatenate([np.ravel(moments[site][k]) for site in sites]) for k in (0, 1))
    return Problem(logdensity, manifold, watch, mean=mean, error=sd / _REFERENCE_DRAWS**0.5, sd=sd)


_MODELS = {
    "eight_schools_centred": ("eight_schools", functools.partial(eight_schools, is_centred=True)),
    "eight_schools_noncentred": (
        "eight_schools",
        functools.partial(eight_schools, is_centred=False),
    ),
    "arma11": ("arma", arma),
    "ark": ("arK", autoregression),
    "garch11": ("garch", garch),
    "gp_regr": ("gp_pois_regr", process),
    "gp_pois_regr": ("gp_pois_regr", process_of_counts),
    "hmm_example": ("hmm_example", hidden_states),
    "earn_height": ("earnings", earnings),
    "kilpisjarvi": ("kilpisjarvi_mod", trend),
    "nes2000": ("nes2000", party),
    "sblrc": ("sblrc", correlated_inputs),
    "accel_gp": ("mcycle_gp", motorcycle),
    "radon_mn": ("radon_mn", radon_in_minnesota),
    "radon_all": ("radon_all", radon_everywhere),
    "election88": ("election88", election),
}
POSTERIORDB = {
    name: functools.partial(_problem, name, f"{file}.json", build)
    for name, (file, build) in _MODELS.items()
}

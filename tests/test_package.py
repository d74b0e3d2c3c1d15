import ast
import importlib.util
import re
import sys

import pytest

import gmc_jax as gmc
from tests.support import KEY, ROOT, run_python

LAYERS = """
common sparse manifolds distributions flows metrics paper
kernels recipe fit peaks adaptation
diagnostics runtime engine results sampling models numpyro plots __init__ demo
""".split()  # noqa: SIM905


def layers_imported(code, package):
    """By every form of import. A name that is taken from the package itself is `__init__`'s."""
    for node in ast.walk(ast.parse(code)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for first, second, *_ in ([*name.split("."), ""] for name in names):
            if first == "gmc_jax":
                yield second if second in LAYERS else "__init__"


@pytest.mark.quick
def test_importing_loads_no_extra_changes_no_setting_and_starts_no_backend():
    code = """
import sys, jax
before = dict(jax.config.values)
import gmc_jax, gmc_jax.plots
extras = {"arviz", "arviz_stats", "blackjax", "matplotlib", "numpyro", "optax", "sklearn", "tqdm"}
assert not extras & set(sys.modules), extras & set(sys.modules)
# JAX registers some options only when their module is loaded.
assert before.items() <= jax.config.values.items()
# This is refused once a backend has started.
jax.config.update("jax_num_cpu_devices", 2)
"""
    run_python(code)


@pytest.mark.quick
def test_imports_run_one_way():
    for path in (ROOT / "gmc_jax").rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT / "gmc_jax").parts[0].removesuffix(".py"))
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for layer in layers_imported(path.read_text(encoding="utf-8"), package):
            assert LAYERS.index(layer) <= own, (path, layer)


@pytest.mark.parametrize(
    ("code", "layer"),
    [
        ("import gmc_jax as gmc", "__init__"),
        ("from gmc_jax import Sphere", "__init__"),
        ("from .. import sample", "__init__"),
        ("import gmc_jax.engine.loop", "engine"),
        ("def f():\n from ..engine import loop", "engine"),
    ],
)
def test_every_form_of_import_is_seen(code, layer):
    assert list(layers_imported(code, "gmc_jax.models")) == [layer]


@pytest.mark.quick
def test_a_missing_library_names_its_extra(monkeypatch):
    from gmc_jax import plots
    from tests.support import vmf

    result = gmc.sample(KEY, vmf, gmc.Sphere(3))
    for module in ("arviz", "matplotlib.pyplot", "numpyro"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "gmc_jax.numpyro", raising=False)
    for use, extra in (
        (result.to_arviz, "arviz"),
        (lambda: plots.sphere(result), "plots"),
        (lambda: __import__("gmc_jax.numpyro"), "numpyro"),
    ):
        with pytest.raises(ImportError, match=rf"gmc_jax\[{extra}\]"):
            use()


def test_the_demo_converges_to_the_reference_means(tmp_path):
    code = "import runpy; runpy.run_module('gmc_jax.demo', run_name='__main__')"
    printed = run_python(code, tmp_path / "loadings.png")
    assert "Warning" not in printed
    assert "failed" not in printed
    r_hats = re.findall(r"\d+  +(\d\.\d{3})$", printed, re.MULTILINE)
    assert len(r_hats) == 9
    assert max(map(float, r_hats)) < 1.01
    means = re.findall(r"^log .* (\S+) +(\S+)$", printed, re.MULTILINE)
    assert len(means) == 4
    # The reference has an error of 0.0007, and this run one of at most 0.0011.
    assert all(abs(float(mean) - float(reference)) < 4.5 * 0.0013 for mean, reference in means)
    assert (tmp_path / "loadings.png").read_bytes().startswith(b"\x89PNG")

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A folder with the public data sets that docs/benchmarks.md lists.
DATA ?= .

.PHONY: demo test test-slow test-quick lint notebooks reference bench bench-quick bench-devices suite gate h100 test-jax

demo: $(VENV)/.has-demo
	$(BIN)/python -m gmc_jax.demo

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-quick: $(VENV)/.has-quick-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m quick \
		$(foreach peer,blackjax mici numpyro numpyro_sample numpyro_evidence,--ignore tests/ecosystem/test_$(peer).py)

# The quick tests on one release of JAX. From 0.11 on, PYTHON must be 3.12 or later.
JAX ?= 0.11
test-jax:
	$(MAKE) .venv-jax-$(JAX)/bin/python VENV=.venv-jax-$(JAX)
	.venv-jax-$(JAX)/bin/python -m pip install --quiet 'jax==$(JAX).*' 'jaxlib==$(JAX).*'
	$(MAKE) test-quick VENV=.venv-jax-$(JAX)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/run.py

reference: $(VENV)/.has-dev
	$(BIN)/python docs/reference.py

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.race --data "$(DATA)"

bench-quick: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.race --data "$(DATA)" --quick

bench-devices: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.devices

# CUDA's compiler is large, so it has an environment of its own.
h100:
	$(MAKE) .venv-h100/.has-h100 VENV=.venv-h100
	.venv-h100/bin/python -m benchmarks.h100

suite: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.suite --data "$(DATA)" --quick

gate: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.gate --data "$(DATA)"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

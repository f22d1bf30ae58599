# Every target builds .venv first. To choose the interpreter: make PYTHON=/path/to/python3.12 ...
BIN := .venv/bin
RUNNABLE := .venv/.runnable
READY := .venv/.installed
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# Two test processes at most: each holds PyMC and compiles models.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: setup demo test test-slow test-long lint docs

setup: $(READY)

$(BIN)/python:
	python="$$(sh .ci/find-python $(PYTHON))" && "$$python" -m venv .venv

# The demo does not wait for JAX, Sphinx and the test tools.
$(RUNNABLE): pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

$(READY): pyproject.toml | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ $(RUNNABLE)

demo: $(RUNNABLE)
	$(BIN)/pymc-iot demo -o out --force

test: $(READY)
	$(PYTEST) -m 'not slow'

test-slow: $(READY)
	$(PYTEST) -m 'slow and not long'

test-long: $(READY)
	$(PYTEST) -m long

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/manual
	@echo "Open build/manual/index.html"

# Each target sets up what it needs in .venv. Only Python and make are required.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
PYTEST := -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-slow test-gpu test-all lint bench bench-long docs notebooks clean

demo: .venv/core
	$(BIN)/python -m gmmjax

test: .venv/test
	$(BIN)/python $(PYTEST) --dist loadfile -m "not slow"

test-slow: .venv/test
	$(BIN)/python $(PYTEST) --dist worksteal -m slow

test-gpu: .venv/ready
	$(BIN)/python scripts/test_gpu.py

test-all: .venv/ready
	$(BIN)/python scripts/test_versions.py $(PYTEST) --dist loadfile -m "not slow"

lint: .venv/test .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

bench: .venv/test
	$(BIN)/python -m benchmarks.papers
	$(BIN)/python -m benchmarks.sizes
	$(BIN)/python -m benchmarks.speed

bench-long: .venv/test
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.structural
	$(BIN)/python -m benchmarks.stress

docs: .venv/core .venv/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: .venv/test .venv/notebooks
	$(BIN)/python scripts/run_notebooks.py $(if $(WRITE),--write)

clean:
	rm -rf .venv .venv-* site dist

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	touch $@

.venv/core: .venv/ready pyproject.toml
	$(INSTALL) --editable .
	touch $@

.venv/test: .venv/ready pyproject.toml
	$(INSTALL) --editable ".[plot,dask]" --group test
	touch $@

.venv/lint .venv/docs .venv/notebooks: .venv/ready pyproject.toml
	$(INSTALL) --group $(@F)
	touch $@

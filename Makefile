PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs notebooks experiments

# These run two processes, in which the threads of BLAS would only wait for each other.
test test-slow notebooks: export OPENBLAS_NUM_THREADS = 1
# The tests start Python dozens of times, and each start would compile the package's source again.
unexport PYTHONDONTWRITEBYTECODE

demo: .venv/.installed
	$(BIN)/shellflash demo

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

# The two longest go first, so that both cores end together.
notebooks: .venv/.installed-dev
	(ls notebooks/[27]_*.ipynb; ls notebooks/*.ipynb | grep -v '/[27]_') \
		| xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 900

experiments: .venv/.installed-dev
	set -e; for script in experiments/[a-z]*.py; do echo "== $$script"; $(BIN)/python $$script; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ .venv/.installed

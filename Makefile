PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-floors test-newest lint docs bench bench-speed

.venv/.runtime: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[demo]"
	touch $@

.venv/.dev: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -e ".[dev]"
	touch .venv/.runtime $@

.venv/.bench: .venv/.runtime
	$(BIN)/pip install --quiet -e ".[bench]"
	touch $@

demo: .venv/.runtime
	$(BIN)/python examples/demo.py

test: .venv/.dev
	$(ONE_THREAD) $(BIN)/pytest -q -n 2

# Each dependency at the lowest version that setup.cfg allows.
test-floors:
	$(PYTHON) -m venv .venv/floors
	sed -nE 's/^    ([a-z]+)(\[.*\])?>=(.*)/\1==\3/p' setup.cfg > .venv/floors/floors.txt
	echo "pyarrow<18" >> .venv/floors/floors.txt  # later ones need numpy 2
	.venv/floors/bin/pip install --quiet -c .venv/floors/floors.txt -e ".[dev]"
	$(ONE_THREAD) NUMBA_CACHE_DIR=.venv/floors/kernels .venv/floors/bin/pytest -q -n 2

# Each dependency at its latest release, some of which need a recent Python.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install --quiet --upgrade --upgrade-strategy eager -e ".[dev]"
	$(ONE_THREAD) NUMBA_CACHE_DIR=.venv/newest/kernels .venv/newest/bin/pytest -q -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(ONE_THREAD) $(BIN)/sphinx-build -q -W -b html $(SPHINXFLAGS) docs docs/_build

bench: .venv/.bench
	$(ONE_THREAD) $(BIN)/python -m benchmarks

bench-speed: .venv/.bench
	$(ONE_THREAD) $(BIN)/python -m benchmarks $(basename $(notdir $(wildcard benchmarks/*_speed.py)))

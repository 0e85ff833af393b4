PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test kernels lint benchmark

demo: .venv/engine
	$(BIN)/spectralchain demo demo

benchmark: .venv/engine
	$(BIN)/python benchmarks/cases.py

# The tests start the program many times, so it is compiled first, and not by both of their processes.
kernels: .venv/development
	$(BIN)/python -m compileall -q spectralchain protocols viewers
	$(BIN)/python tests/compile_kernels.py

# The libraries' own threads would only compete.
test: kernels
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# mypy cannot follow setup.py's mapping of protocols/ and viewers/, so it gets a tree in which they are in place.
# Only sources are copied: `kernels` may be writing into __pycache__ meanwhile.
lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	tar -c --exclude __pycache__ spectralchain | tar -x -C build/typed
	tar -c --exclude __pycache__ protocols viewers | tar -x -C build/typed/spectralchain
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache spectralchain

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "Python 3.10 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/engine: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --constraint requirements-dev.txt --editable .
	$(BIN)/python -m compileall -q spectralchain
	touch $@

# Most of the libraries' modules are never imported, so each is compiled at its first use.
unexport PYTHONDONTWRITEBYTECODE
.venv/development: pyproject.toml setup.py requirements-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --requirement requirements-dev.txt --editable .
	touch $@ .venv/engine

# On Windows, run make from Git Bash.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
export PYTHONUTF8 := 1
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
TEST_TOOLS := hypothesis mpmath pytest pytest-xdist
OLDEST := import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	print(*(d.replace('>=', '==') for d in p['dependencies'] + p['optional-dependencies']['dask']))

# Modules are compiled on first use, and the many processes of the tests must not each do that again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs oldest test lint figures

demo: .venv/installed
	$(BIN)/cvx-sca run siso-ic --refine

# Each of the two processes keeps to one BLAS thread.
test: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html. The lessons' notebooks are in build/notebooks."

# The tests again, on the oldest version of each dependency that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/$(SCRIPTS)/pip install --quiet --no-compile --editable . $(TEST_TOOLS) $$($(PYTHON) -c "$(OLDEST)")
	.venv-oldest/$(SCRIPTS)/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/installed
	$(BIN)/python -m verification.figures
	$(BIN)/python -m verification.reproduction
	$(BIN)/python -m verification.benchmark growth

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@

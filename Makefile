PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo docs lint test test-long test-can-fail test-oldest test-slurm reproduce bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev,register,brain]"
	touch $@

demo: install
	$(BIN)/python -m pifon.train phantom=mie variant=generalized

docs: install
	$(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m 'not slurm and not long'

test-long: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m 'long and not slurm'

test-can-fail: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 -m accuracy --no-steps

# The lowest declared version of each dependency. This downloads a PyTorch of several GB.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --constraint .venv-oldest/constraints.txt --editable ".[dev,register,brain]"
	OMP_NUM_THREADS=1 .venv-oldest/bin/python -m pytest --numprocesses 2 --dist worksteal

test-slurm: install
	timeout --foreground --signal INT --kill-after 90 600 $(BIN)/python -m pytest -m slurm

reproduce: install
	$(BIN)/python experiments/reproduce.py

bench: install
	$(BIN)/python experiments/bench.py

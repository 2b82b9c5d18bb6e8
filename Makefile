# Each target sets up what it needs, in .venv. Choose another Python with `make PYTHON=python3.13`.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-manual test-kernel kernel-bench setup python310 lint proto snapshots

demo: .venv/demo.installed
	$(BIN)/fedjoule demo --fleet lab $(ARGS)

# The tests start hundreds of processes, and each would otherwise compile the source anew.
unexport PYTHONDONTWRITEBYTECODE
# Paced tests run against the wall clock and mostly wait, so they get a core each.
PACED_JOBS ?= $(shell [ "$$(nproc)" -ge 2 ] && echo 2 || echo 0)
SIDE_BY_SIDE := --dist loadfile --no-loadscope-reorder --numprocesses

test: .venv/dev.installed
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(BIN)/pytest -m 'not paced' $(SIDE_BY_SIDE) 3
	$(BIN)/pytest -m paced $(SIDE_BY_SIDE) $(PACED_JOBS)
endif

# Every command of the README and the tutorial, in a fresh clone of the last commit. It needs root.
test-manual: .venv/dev.installed
	$(BIN)/pytest tests/manual/test_readme_and_tutorial.py $(ARGS)

# The drivers and the systemd units on a real kernel, in a guest under QEMU. It needs root.
test-kernel: kernel-bench
	tests/kernel/bench/boot $(BIN)/python .kernel-bench $(ARGS)

kernel-bench: .venv/dev.installed
	tests/kernel/bench/build $(BIN)/python .kernel-bench

# MORE names further packages for the tests, such as torch.
setup: .venv/dev.installed
	$(if $(MORE),$(BIN)/python -m pip install --quiet --disable-pip-version-check $(MORE))

# The oldest Python and Flower in which an app may train. Without them, those tests are skipped.
python310: .python310/installed

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

proto: .venv/dev.installed
	$(BIN)/python proto/generate.py

snapshots: .venv/dev.installed
	FEDJOULE_SNAPSHOTS=1 $(BIN)/pytest tests/project -k 'reference_is_current or on_record'

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("fedjoule needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/demo.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[demo]'
	@touch $@

.venv/dev.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[demo,dev]'
	@touch $@ .venv/demo.installed

.python310/installed:
	micromamba create --quiet --yes --prefix $(CURDIR)/.python310 --channel conda-forge python=3.10 pip
	.python310/bin/python -m pip install --quiet --disable-pip-version-check flwr==1.30.0
	@touch $@

PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint pytest cluster-test bench format docs clean

# pip would compile on one core. Some packages hold files that are not meant to compile.
install: $(INSTALLED)
	$(BIN)/python -m compileall -qq -j 0 .venv/lib || true

# The tests import a small part of these packages, and Python compiles that part as it goes.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

# MMI, MPE and MCE against ML, offline, on synthetic speech.
demo: install
	$(BIN)/dist-train demo

# Side by side, as the tests often wait for Ray.
test: $(INSTALLED)
	$(MAKE) --jobs=2 --no-print-directory lint pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests start the command many times, so its bytecode must be kept.
pytest: $(INSTALLED)
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses=logical --maxprocesses=4

# Hosts in network namespaces, and real servers. It needs Linux with iproute2 and nftables.
cluster-test: $(INSTALLED)
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -m cluster -ra --capture=tee-sys

bench: install
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/dist-train bench

format: $(INSTALLED)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

docs: $(INSTALLED)
	$(BIN)/python docs/make_keys.py

# Compiled kernels and the tools' caches. Runs and data stay.
clean:
	find dist_train tests -name __pycache__ -prune -exec rm -r {} +
	rm -rf .mypy_cache .ruff_cache .pytest_cache .import_linter_cache .hypothesis

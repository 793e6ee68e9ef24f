PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
# gymnax pins an older Gymnasium, so the benchmark's peer gets a venv of its own.
GYMNAX := .venv-gymnax

.PHONY: install demo test test-slow test-install lint lock bench

install: $(READY)

# As a constraint, the lock pins the CUDA libraries without asking for them, so a CPU build of torch brings none.
$(READY): requirements.lock pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/don-gym demo

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist loadfile

test-slow: $(READY)
	$(BIN)/pytest -m slow

test-install: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" .ci/installs wheel git lowest

# The checkers cannot follow the mapping of envs/ and agents/ into don_gym, so they read a copy laid out as installed.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	rm -rf build/typed && mkdir -p build/typed && cp -r don_gym build/typed && cp -r envs agents build/typed/don_gym
	cd build/typed && "$(abspath $(BIN))/lint-imports" --no-logo --no-cache ../../pyproject.toml
	cd build/typed && "$(abspath $(BIN))/mypy" --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p don_gym

lock:
	PATH="$(abspath $(BIN)):$$PATH" .ci/lock

bench: $(READY) $(GYMNAX)/.installed
	$(BIN)/python benchmarks/speed.py --gymnax $(GYMNAX)/bin/python

$(GYMNAX)/.installed:
	$(PYTHON) -m venv $(GYMNAX)
	$(GYMNAX)/bin/pip install --quiet gymnax==1.1.0
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
# The benchmarks' peers pin older libraries than ours, so each gets a venv of its own.
PEERS := envpool==1.2.5 gymnax==1.1.0 jax-sysid==1.1.0
peer = .venv-$(1)/bin/python

.PHONY: install demo test test-slow test-install lint lock bench bench-fit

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

bench: $(READY) $(call peer,gymnax) $(call peer,envpool)
	$(BIN)/python benchmarks/speed.py --gymnax $(call peer,gymnax) --envpool $(call peer,envpool)

bench-fit: $(READY) $(call peer,jax-sysid)
	$(BIN)/python benchmarks/measured.py
	$(BIN)/python benchmarks/paper.py
	$(BIN)/python benchmarks/generated.py --fresh
	$(BIN)/python benchmarks/fit_speed.py rows
	$(BIN)/python benchmarks/fit_speed.py jax-sysid $(call peer,jax-sysid)

$(call peer,%):
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet $(filter $*==%,$(PEERS)) || { rm -r .venv-$*; exit 1; }

VENV := .venv
BIN := $(VENV)/bin
# An existing virtual environment keeps its interpreter.
PYTHON ?= $(firstword $(wildcard $(BIN)/python) python3)

get_version = $(shell $(1) -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)
PYTHON_VERSION := $(call get_version,$(PYTHON))
VENV_VERSION := $(call get_version,$(BIN)/python)
IS_SUPPORTED := $(shell $(PYTHON) -c 'import sys; print(sys.version_info >= (3, 14))' 2>/dev/null)
OTHER_VENV_VERSION := $(filter-out $(PYTHON_VERSION),$(VENV_VERSION))

# Compiled code checks no bounds, so these run once more with the checks on.
BOUNDED := tests/envs/test_vector_states.py tests/envs/test_resets.py tests/sim \
	-k "(random_moves or cases or the_reference or random_signalling) and not reference-"

.PHONY: check-python check-venv install install-runtime demo test test-bounded test-all layout lint docs check \
	test-python test-lowest test-newest test-tianshou test-windows agents leaderboard stages weights

install: $(VENV)/installed-dev

install-runtime: $(VENV)/installed-runtime

$(VENV)/installed-dev: EXTRAS := [dev]
$(VENV)/installed-%: pyproject.toml constraints.txt | check-venv
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --constraint constraints.txt --editable '.$(EXTRAS)'
	touch $(VENV)/installed-runtime $@

check-python:
ifneq ($(IS_SUPPORTED),True)
	$(error bp-gym needs Python 3.14 or later, but $(PYTHON) is $(or $(PYTHON_VERSION),not runnable). \
		$(if $(VENV_VERSION),Remove $(VENV) and run,Run) make with PYTHON=python3.14)
endif

check-venv: check-python
ifneq ($(OTHER_VENV_VERSION),)
	$(error $(VENV) has Python $(VENV_VERSION), but $(PYTHON) is $(PYTHON_VERSION). Remove $(VENV) to change it)
endif

demo: install-runtime
	$(BIN)/bp-gym demo

# Many tests start a Python of their own, which bytecode spares the parsing of the package.
test: install
	$(BIN)/python -m compileall -q bp_gym agents train evaluate
	$(MAKE) --jobs 2 test-bounded test-all

test-bounded: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q $(BOUNDED)

# Compiling comes first, or both processes of the tests would compile the same kernels.
test-all: install
	$(BIN)/bp-gym compile
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# Tools that only read the source cannot follow the editable install's mapping. They get links laid out as installed.
layout:
	rm -rf build/typed && mkdir -p build/typed/bp_gym
	cd build/typed/bp_gym && ln -s ../../../bp_gym/* ../../../agents ../../../train ../../../evaluate .

lint: install layout
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p bp_gym
	cd build/typed && ../../$(BIN)/lint-imports ../../pyproject.toml --no-cache --no-logo

docs: install layout
	$(BIN)/mkdocs build --strict

check: lint docs test

# The tests on another Python, in a separate environment: make test-python PYTHON=python3.15
test-python: check-python
	$(MAKE) test PYTHON=$(PYTHON) VENV=build/python$(PYTHON_VERSION)

# The tests on the lowest versions that pyproject.toml allows. Those have builds for Python 3.14 only.
test-lowest: check-python
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2.*/p' pyproject.toml > build/lowest.txt
	build/lowest/bin/pip install --constraint build/lowest.txt --editable '.[test]'
	build/lowest/bin/pytest --numprocesses 2 --dist worksteal $(TESTS)

# The demo from a wheel, outside the checkout, with the newest libraries that pyproject.toml allows.
test-newest: check-python
	tests/with_newest.sh $(PYTHON)

# Tianshou requires pandas 2, so its example has a separate environment.
test-tianshou: check-python
ifeq ($(PYTHON_VERSION),3.14)
	$(PYTHON) -m venv build/tianshou
	grep -v '^pandas==' constraints.txt > build/tianshou.txt
	build/tianshou/bin/pip install --constraint build/tianshou.txt --editable . tianshou hypothesis pytest
	build/tianshou/bin/python -c 'import tianshou'
	build/tianshou/bin/pytest tests/test_examples.py -k tianshou
else
	@echo 'Skipped: Tianshou requires pandas 2, which has no build for Python $(PYTHON_VERSION). Use Python 3.14.'
endif

test-windows: install
	tests/on_windows.sh tests/sim tests/io tests/test_recorded.py tests/test_stored_formats.py

# The shipped agents. An interrupted run resumes.
resume_flag = $(if $(wildcard $(1)/config.json),--resume)
RECIPE_gcn := mse
RECIPE_mlp := mse --model mlp
RECIPE_ppo := ppo
RECIPE_latency-gnn := latency
RECIPE_latency-gnn-no-traffic := latency --features links --instances 10000
RECIPE_latency-gnn-shared := latency --init latency-gnn --selection shared --seed 1 --instances 6000 \
	--pairs 2 --learning-rate 1e-3 --validate-every 2000
RECIPE_priority-gnn := priority
RECIPE_control-gnn-first := control
RECIPE_control-gnn := control --init runs/shipped/control-gnn-first --task lossy --instances 7200 --learning-rate 0.006 \
	--seed 1
RECIPE_network-gnn-first := imitation --intervals 2 10
RECIPE_network-gnn := evolution --init runs/shipped/network-gnn-first --intervals 2 10
FAST_PPO := graph-ppo --nodes 50 --validate-every 3200 --twins 2 --low-variance --standardise --smooth-share 0.8 \
	--discount 0.9 --gae-lambda 0.2
RECIPE_ppo-gnn-first := $(FAST_PPO) --instances 9600 --learning-rate 0.0015
RECIPE_ppo-gnn := $(FAST_PPO) --init runs/shipped/ppo-gnn-first --instances 3200 --learning-rate 0.0005 --seed 1
RECIPE_local-gnn-first := imitation --env bp_gym/LocalControl-v0 --teacher local --instances 120 --validate-every 60 \
	--validation-instances 6
LOCAL_EVOLUTION := evolution --env bp_gym/LocalControl-v0 --instances 1920 --directions 60 --validate-every 960 \
	--validation-instances 6
RECIPE_local-gnn-second := $(LOCAL_EVOLUTION) --init runs/shipped/local-gnn-first
RECIPE_local-gnn := $(LOCAL_EVOLUTION) --init runs/shipped/local-gnn-second --seed 1
AGENTS := gcn mlp ppo latency-gnn latency-gnn-no-traffic

agents: $(AGENTS:%=agent-%) agent-latency-gnn-shared agent-priority-gnn agent-control-gnn agent-network-gnn \
	agent-ppo-gnn agent-local-gnn

agent-control-gnn: shipped-control-gnn-first
agent-network-gnn: shipped-network-gnn-first
agent-ppo-gnn: shipped-ppo-gnn-first
agent-local-gnn: shipped-local-gnn-second
shipped-local-gnn-second: shipped-local-gnn-first

shipped-%: install
	$(BIN)/bp-gym train $(RECIPE_$*) --out runs/shipped/$* $(call resume_flag,runs/shipped/$*)

agent-%: install
	$(MAKE) shipped-$*
	cp runs/shipped/$*/agent.safetensors agents/weights/$*.safetensors

# Three seeds of each recipe, shortened where it is long, show the spread of training.
SHORT_ppo := --instances 8192
SHORT_latency-gnn := --instances 3000
SHORT_latency-gnn-no-traffic := --instances 1500
SHORT_network-gnn := --intervals 10 --instances 1600
seeds = $(foreach agent,$(1),$(foreach seed,1 2 3,runs/seeds/$(agent)/$(seed)/finished))

weights: $(call seeds,$(AGENTS))
	$(BIN)/bp-gym reproduce weights --runs $(^D)

# What each stage of network-gnn gains.
$(call seeds,network-gnn): | shipped-network-gnn-first

stages: $(call seeds,network-gnn)
	$(BIN)/bp-gym evaluate --tasks lossy outages fading on-off buffers deadlines harsh --networks 50 --interval 10 \
		--agents runs/shipped/network-gnn-first $(^D) network-gnn-every-10 --schemes tracking --baseline tracking

leaderboard: install
	$(BIN)/bp-gym reproduce leaderboard

runs/seeds/%/finished: | install
	$(BIN)/bp-gym train $(RECIPE_$(*D)) $(SHORT_$(*D)) --seed $(*F) --out $(@D) $(call resume_flag,$(@D))
	touch $@

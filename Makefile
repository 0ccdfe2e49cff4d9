PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BOTH_CORES := -n 2 --dist worksteal
# The oldest Python that is declared, for `make test-oldest`.
OLDEST_PYTHON ?= python3.11
# Between them these use every dependency, and all that reads JAX's unstable interfaces.
QUICK := tests/storage tests/plots tests/sampling tests/dynamics/test_solvers.py \
	tests/estimators/test_closed_forms.py tests/cli/test_sweeps.py \
	tests/open/test_jumps.py tests/open/test_noisy_solvers.py \
	tests/open/test_subtraction.py::test_a_warm_cavitys_correlation_is_exact \
	tests/open/test_subtraction.py::test_an_exact_mean_has_its_gradient_and_merges \
	tests/open/test_subtraction.py::test_chunks_checkpoints_and_plans_change_nothing \
	tests/amplitudes/test_results.py tests/capture tests/models/test_conventions.py \
	tests/tuning/test_kernels.py tests/tuning/test_shapes.py tests/tuning/test_fit.py \
	tests/disorder/test_refusals.py tests/disorder/test_means.py::test_an_oscillator_with_a_random_frequency_dephases \
	tests/disorder/test_spins.py::test_unbounded_couplings_lose_no_trajectory_and_do_not_depend_on_the_chunks \
	tests/dynamics/test_hard_drives.py::test_pieces_however_they_are_written \
	tests/spins/test_closed.py::test_only_a_function_that_never_mixes_components_is_split \
	tests/spins/test_closed.py::test_all_forms_of_the_couplings_give_one_energy \
	tests/spins/test_closed.py::test_the_xy_chain_has_the_mean_over_all_its_starts \
	tests/models/test_driven_gases.py::test_the_terms_add_up_to_the_hamiltonian \
	'tests/models/test_condensates.py::test_the_series_gives_the_matrixs_covariance[1.0]' \
	tests/dynamics/test_sequences.py::test_stages_that_differ_in_their_numbers_are_one_kind

.PHONY: demo docs test test-slow test-oldest lint notebooks notebooks-small accuracy benchmark gpu-check

demo: $(VENV)/.installed
	$(BIN)/rdmc demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest $(BOTH_CORES) --light -m "not (slow or optimised or examples)"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest $(BOTH_CORES) --light -m "slow and not optimised"
	$(BIN)/pytest $(BOTH_CORES) -m optimised

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest $(BOTH_CORES) -m "not optimised" --light $(QUICK) \
		-W ignore::pyparsing.PyparsingDeprecationWarning  # Raised inside old Matplotlib.

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/python docs/build.py
	$(BIN)/pytest $(BOTH_CORES) --light -m examples tests/test_manual.py tests/test_docstrings.py

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/rebuild.py

notebooks-small: $(VENV)/.installed-dev
	$(BIN)/python notebooks/rebuild.py --small

accuracy: $(VENV)/.installed
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.amplitudes
	$(BIN)/python -m benchmarks.validity
	$(BIN)/python -m benchmarks.clusters
	$(BIN)/python -m benchmarks.disorder

benchmark: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.lattices
	$(BIN)/python -m benchmarks.gases
	$(BIN)/python -m benchmarks.lossy_gas
	$(BIN)/python -m benchmarks.open_systems
	$(BIN)/python -m benchmarks.experiments
	$(BIN)/python -m benchmarks.spins
	$(BIN)/python -m benchmarks.lossy_dimer
	$(BIN)/python -m benchmarks.steps
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.driven
	$(BIN)/python -m benchmarks.complex_amplitudes
	$(BIN)/python -m benchmarks.gradients
	$(BIN)/python -m benchmarks.variational
	$(BIN)/python -m benchmarks.time_to_accuracy
	$(BIN)/python -m benchmarks.default
	$(BIN)/python -m benchmarks.first_calls
	$(BIN)/python -m benchmarks.notebook
	$(BIN)/python -m benchmarks.costs

gpu-check: .venv-cuda/.installed
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.gpu_check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-peers: $(VENV)/.installed
	$(BIN)/pip install --quiet --only-binary :all: heyoka
	$(BIN)/pip install --quiet --no-deps jtwa
	touch $@

# XLA's CUDA compiler takes 6 GB, so it has an environment of its own.
.venv-cuda/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/pip install --quiet -e . "jax[cuda12]"
	touch $@

# Each dependency is pinned at its lower bound.
.venv-oldest/.installed: pyproject.toml
	$(OLDEST_PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([^,"]*\).*/\1==\2/p' $< > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/bounds.txt -e . pytest pytest-xdist netCDF4
	touch $@

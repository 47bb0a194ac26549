PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# These depend most on XLA's optimizer. The rest of the quick set depends on JAX's interface.
QUICK := tests/backend/test_kernel.py tests/backend/test_reductions.py tests/qp/test_solve.py \
	tests/sets/test_answers.py tests/test_cli.py tests/test_project.py
QUICK_HASTY := tests/backend/test_batching.py tests/backend/test_closure.py tests/core/test_solution.py \
	tests/engine tests/qp/test_derivative.py tests/test_minimize.py tests/nonlinear/test_diagnosis.py \
	tests/optim/test_optimizers.py tests/io/test_native.py tests/test_devices.py tests/test_versions.py \
	tests/cvxpy
QUICK_CASES := not (float32 and (ADMM or InteriorPoint or primal))
# The slow cases here check the CPU kernel's answers, so they too compile as users do.
KERNEL := tests/qp/test_real_batches.py tests/qp/test_properties.py tests/backend/test_kernel.py
# These compile a program for each method and each set, too many to optimize in ten minutes.
GRIDS := tests/first_order tests/objectives tests/splitting tests/nonlinear tests/conic tests/cvxpy \
	tests/qp/test_soft.py tests/qp/test_reuse.py \
	$(filter-out tests/sets/test_answers.py,$(wildcard tests/sets/test_*.py))
SAMPLE := (None and not ADMM) or mpc_walk or portfolio or first_order

.PHONY: demo test test-slow test-all test-quick test-paths test-counts lint docs notebooks bench clean

demo: $(VENV)/has-base
	$(BIN)/jaxcon demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" $(addprefix --ignore=,$(GRIDS))
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" --hasty $(GRIDS)

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow $(KERNEL)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow --hasty $(addprefix --ignore=,$(KERNEL))

test-all: test test-slow

test-quick: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" -k "$(QUICK_CASES)" $(QUICK)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" --hasty $(QUICK_HASTY)

# The paths that a GPU and a TPU take, on the CPU. A TPU's QPs differ little, and compile faster.
test-paths: $(VENV)/has-test
	$(BIN)/python -m pytest --hasty --path gpu -m "not slow" -k "$(SAMPLE)" tests/qp/test_solve.py \
		tests/qp/test_real_batches.py tests/first_order/test_frank_wolfe.py \
		tests/first_order/test_projected_gradient.py
	$(BIN)/python -m pytest --hasty --path tpu -k "test_float32 or (None and not ADMM)" tests/qp/test_real_batches.py \
		tests/qp/test_solve.py tests/qp/test_derivative.py

# libtpu gets no network, where that can be arranged. Give this a VENV of its own.
test-counts: $(VENV)/has-compilers
	$(shell unshare -rn true 2>/dev/null && echo unshare -rn) $(BIN)/python -m pytest \
		--confcutdir tests/counts tests/counts

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-notebooks
	ls -r notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -P 2 -n 1 python notebooks/run.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m bench

clean:
	rm -rf $(VENV) build jaxcon.egg-info

$(VENV)/has-base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-base
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

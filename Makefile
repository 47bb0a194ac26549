PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Or gpu-compiler, where libtpu cannot be had.
COMPILERS ?= compilers
# These depend most on XLA's optimizer, so they compile as users do. All others compile in haste.
OPTIMIZED := tests/backend/test_kernel.py tests/backend/test_reductions.py tests/sets/test_answers.py \
	tests/linalg/test_refinement.py
KERNEL := tests/qp/test_real_batches.py tests/qp/test_properties.py tests/backend/test_kernel.py
# These depend most on JAX's and CVXPY's interfaces.
QUICK := tests/backend/test_batching.py tests/backend/test_closure.py tests/backend/test_lanes.py \
	tests/core/test_solution.py tests/engine tests/linalg/test_multifrontal.py \
	tests/qp/test_solve.py tests/qp/test_eager.py tests/qp/test_derivative.py \
	tests/test_minimize.py tests/nonlinear/test_diagnosis.py tests/optim/test_optimizers.py \
	tests/io/test_native.py tests/cvxpy tests/test_devices.py tests/test_versions.py
QUICK_CASES := not (float32 and (ADMM or InteriorPoint or primal))
SAMPLE := (None and not ADMM) or mpc_walk or portfolio or first_order

.PHONY: demo test test-slow test-all test-quick test-paths test-counts lint docs notebooks bench clean

demo: $(VENV)/has-base
	$(BIN)/jaxcon demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" $(sort $(OPTIMIZED) $(KERNEL))
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" --hasty $(addprefix --ignore=,$(OPTIMIZED) $(KERNEL))

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow $(KERNEL)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow --hasty $(addprefix --ignore=,$(KERNEL))

test-all: test test-slow

test-quick: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" $(OPTIMIZED)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" --hasty -k "$(QUICK_CASES)" $(QUICK)

# The paths that a GPU and a TPU take, on the CPU. A TPU's QPs differ little, and compile faster.
test-paths: $(VENV)/has-test
	$(BIN)/python -m pytest --hasty --path gpu -m "not slow" -k "$(SAMPLE)" tests/qp/test_solve.py \
		tests/qp/test_real_batches.py tests/first_order/test_frank_wolfe.py \
		tests/first_order/test_projected_gradient.py
	$(BIN)/python -m pytest --hasty --path tpu -k "test_float32 or (None and not ADMM)" tests/qp/test_real_batches.py \
		tests/qp/test_solve.py tests/qp/test_derivative.py

# libtpu gets no network, where that can be arranged. Give this a VENV of its own.
test-counts: $(VENV)/has-$(COMPILERS)
	$(shell unshare -rn true 2>/dev/null && echo unshare -rn) $(BIN)/python -m pytest \
		-rfEs --confcutdir tests/counts tests/counts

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

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(shell find jaxcon/kernels -name '*.h' -o -name '*.cc' -o -name '*.cu')
# These depend most on XLA's optimizer, or on JAX's and CVXPY's interfaces.
QUICK := tests/conic/test_native.py tests/backend/test_reductions.py tests/sets/test_answers.py \
	tests/linalg/test_refinement.py tests/backend/test_batching.py tests/backend/test_closure.py \
	tests/kernels/test_library.py tests/core/test_solution.py tests/engine tests/linalg/test_multifrontal.py \
	tests/qp/test_solve.py tests/qp/test_native.py tests/qp/test_derivative.py \
	tests/test_minimize.py tests/nonlinear/test_diagnosis.py tests/optim/test_optimizers.py \
	tests/io/test_native.py tests/cvxpy tests/test_devices.py tests/test_versions.py
QUICK_CASES := not (float32 and (ADMM or InteriorPoint or primal))
SAMPLE := (None and not ADMM) or mpc_walk or portfolio or first_order

.PHONY: demo test test-slow test-all test-quick test-paths test-counts lint docs notebooks bench clean

demo: $(VENV)/has-base
	$(BIN)/jaxcon demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

test-all: test test-slow

test-quick: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow" -k "$(QUICK_CASES)" $(QUICK)
	$(BIN)/python -m pytest -n 2 -k "nnx" tests/optim

# The plain JAX that a GPU and a TPU run, on the CPU. A TPU's QPs differ little, and compile faster.
test-paths: $(VENV)/has-test
	$(BIN)/python -m pytest --path gpu -m "not slow" -k "$(SAMPLE)" tests/qp/test_solve.py \
		tests/qp/test_real_batches.py tests/first_order/test_frank_wolfe.py \
		tests/first_order/test_projected_gradient.py
	$(BIN)/python -m pytest --path tpu -k "test_float32 or (None and not ADMM)" tests/qp/test_real_batches.py \
		tests/qp/test_solve.py tests/qp/test_derivative.py

# Give this a VENV of its own.
test-counts: $(VENV)/has-gpu-compiler
	$(BIN)/python -m pytest -rfEs --confcutdir tests/counts tests/counts

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/has-notebooks
	ls -r notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -P 2 -n 1 python notebooks/run.py

TIDY = $(BIN)/clang-tidy --quiet $(1) -- -std=c++17 -Ijaxcon/kernels -DJAXCON_JAXLIB='"0"' $(2) \
	-isystem $$($(BIN)/python -c "import jax.ffi; print(jax.ffi.include_dir())")

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) tests/kernels/*.cc tests/kernels/*.h
	$(call TIDY,jaxcon/kernels/*/*.cc,-DJAXCON_X86)
	$(call TIDY,tests/kernels/program.cc,-DJAXCON_LANES)

bench: $(VENV)/has-bench
	$(BIN)/python -m bench

clean:
	rm -rf $(VENV) build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installing builds the kernels, so it is done again when their source changes.
$(VENV)/has-%: pyproject.toml CMakeLists.txt $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter base,$*),,[$*])"
	touch $@ $(VENV)/has-base

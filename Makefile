PYTHON ?= python3
VENV ?= .venv
# 12 for a V100 or an older driver.
CUDA ?= 13
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile

# Byte code is made for the modules that are used, as they are used, so it must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-gpu sanitize-gpu test-lowest lint bench bench-gpu docs soak clean

demo: $(VENV)/has-samples
	$(BIN)/dask-ot barycenter sample:mnist --digit 7 --count 100 --rtol 0.01 -o out/sevens.zarr --plot out/sevens.png

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test $(VENV)/has-test-slow
	$(BIN)/pytest -m slow

# On a mock device. With MOCK= they run on this machine's GPU.
MOCK ?= 1
test-gpu: $(VENV)/has-test $(if $(MOCK),$(VENV)/mock-cupy,$(VENV)/has-cuda$(CUDA))
	DASK_OT_MOCK_GPU=$(MOCK) PYTHONPATH=$(if $(MOCK),$(abspath $(VENV)/mock-cupy)) $(BIN)/pytest -p no:zarr tests/gpu/test_*.py

# On a real GPU, with the CUDA toolkit's compute-sanitizer.
sanitize-gpu: $(VENV)/has-test $(VENV)/has-cuda$(CUDA)
	for tool in memcheck racecheck; do compute-sanitizer --tool $$tool --error-exitcode 1 $(BIN)/python -m tests.gpu.sanitize || exit; done

# The same tests on the lowest Dask, Numba and Zarr that pyproject.toml allows.
test-lowest:
	$(MAKE) VENV=$(VENV)/lowest PINS="$$(sed -nE 's/^ *"(dask|distributed|numba|zarr)(\[array\])?>=([0-9.]*).*/\1==\3/p' pyproject.toml | xargs)" $(VENV)/lowest/has-test
	$(VENV)/lowest/$(subst $(VENV)/,,$(PYTEST)) -m "not slow"

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

bench-gpu: $(VENV)/has-bench-gpu $(VENV)/has-cuda$(CUDA)
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.gpu $(ONLY)

docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx --fail-on-warning --keep-going --quiet docs out/manual
	@echo "Open out/manual/index.html"

soak: $(VENV)/has-test
	$(BIN)/python -m tests.soak

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip # an old one takes minutes longer to resolve

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	$(if $(filter test,$*),$(BIN)/python -m pip install --quiet --no-deps dask-kubernetes) # for its schema alone
	touch $@

# Pinned, since the mock hooks into its private tables. Apart, since Zarr would import it in every other test.
$(VENV)/mock-cupy: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ cupy-cuda13x==14.2.0 cuda-pathfinder

clean:
	rm -rf $(VENV) out docs/gallery .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-lowest lint bench soak clean

demo: $(VENV)/has-samples
	$(BIN)/dask-ot barycenter sample:mnist --digit 7 --count 100 -o out/sevens.zarr --plot out/sevens.png

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(BIN)/pytest -m slow

# The same tests on the lowest Dask and Zarr that pyproject.toml allows.
test-lowest:
	$(MAKE) VENV=$(VENV)/lowest PINS="$$(sed -nE 's/^ *"(dask|distributed|zarr)(\[array\])?>=(.*)",/\1==\3/p' pyproject.toml | xargs)" $(VENV)/lowest/has-test
	$(VENV)/lowest/$(subst $(VENV)/,,$(PYTEST)) -m "not slow"

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

soak: $(VENV)/has-test
	$(BIN)/python -m tests.soak

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	$(if $(filter test,$*),$(BIN)/python -m pip install --quiet --no-deps dask-kubernetes) # for its schema alone
	touch $@

clean:
	rm -rf $(VENV) out .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

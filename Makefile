# Every target sets up what it needs, in the environment $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SET_UP := PYTHON=$(PYTHON) scripts/set-up $(VENV)
# These files mark what is set up: the package, all that the checks need, and MkDocs.
BUILT := $(VENV)/.built
READY := $(VENV)/.ready
MKDOCS := $(VENV)/.mkdocs
ASAN := build/sanitize

.PHONY: demo cholmod set-up test test-long lint docs bench paper-table sweep sanitize clean
.PHONY: check-wheel check-installs check-lowest
.NOTPARALLEL:

demo: $(BUILT)
	$(BIN)/trrbml demo
	@echo
	@echo "Next: source $(BIN)/activate && trrbml fit examples/slab/slab.toml"

cholmod: $(BUILT)
	@$(SET_UP) cholmod

set-up: $(READY) $(MKDOCS)

test: $(READY)
	$(BIN)/pytest -n auto --dist worksteal -m "not long" $(ARGS)

test-long: $(READY)
	$(BIN)/pytest -n auto --dist worksteal -m "long and not sweep" $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(MKDOCS)
	$(BIN)/mkdocs build --strict

# `make bench SAVE=a.json` keeps a run, and `make bench COMPARE=a.json` prints it beside a new one.
bench: $(VENV)/.peers
	$(BIN)/pytest benchmarks -q $(if $(SAVE),--save-table $(SAVE)) \
		$(if $(COMPARE),--compare-table $(COMPARE)) $(ARGS)

paper-table: $(READY)
	$(BIN)/python benchmarks/paper_table.py $(ARGS)

sweep: $(READY)
	$(BIN)/pytest -n auto --dist worksteal -m sweep
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/optimize/sweep.py $(ARGS)
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m uncertainty.test_causes
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m uncertainty.test_intervals

# The kernel tests, on a separate build under AddressSanitizer and UBSan. Needs GCC.
sanitize: $(READY)
	rm -rf $(ASAN)
	CC=gcc CFLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv" \
		$(BIN)/python setup.py -q build --build-base $(ASAN) --build-lib $(ASAN)/lib
	PYTHONPATH=$(ASAN)/lib ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(BIN)/pytest -q --capture=sys -p no:cacheprovider tests/linalg tests/problem \
		tests/solvers/test_elimination.py \
		tests/schemes tests/uncertainty/test_covariance.py tests/models/test_multigrid.py \
		tests/fem/test_mesh_error.py tests/posterior/test_sampling.py -m "not long" \
		$(patsubst %,tests/general/test_%.py,kernels flow laws robustness transport)

check-wheel:
	PYTHON=$(PYTHON) scripts/check-install wheel

check-installs: $(READY)
	PYTHON=$(BIN)/python scripts/check-install wheel sdist git wheel+cholmod sdist+cholmod git+cholmod

check-lowest: $(READY)
	PYTHON=$(BIN)/python scripts/check-lowest

clean:
	rm -rf build dist $(VENV) src/*.egg-info src/trrbml/*.so

$(BUILT): pyproject.toml setup.py $(wildcard src/_ext/*)
	@$(SET_UP) package
	@touch $@

$(READY): pyproject.toml | $(BUILT)
	@$(SET_UP) dask dev cholmod bytecode
	@touch $@

$(MKDOCS): pyproject.toml | $(BUILT)
	@$(SET_UP) docs
	@touch $@

$(VENV)/.peers: $(READY)
	$(BIN)/python -m pip install --quiet "pymor>=2025.1" emcee
	touch $@

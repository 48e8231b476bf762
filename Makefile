# Every target sets up what it needs, in the environment $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.built
ASAN := build/sanitize

.PHONY: demo test lint bench paper-table sanitize check-wheel check-installs check-lowest clean

demo: $(READY)
	$(BIN)/trrbml demo

test: $(READY)
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# `make bench SAVE=a.json` keeps a run, and `make bench COMPARE=a.json` prints it beside a new one.
bench: $(VENV)/.peers
	$(BIN)/pytest benchmarks -q $(if $(SAVE),--save-table $(SAVE)) \
		$(if $(COMPARE),--compare-table $(COMPARE)) $(ARGS)

paper-table: $(READY)
	$(BIN)/python benchmarks/paper_table.py $(ARGS)

# The kernel tests, on a separate build under AddressSanitizer and UBSan. Needs GCC.
sanitize: $(READY)
	rm -rf $(ASAN)
	CC=gcc CFLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv" \
		$(BIN)/python setup.py -q build --build-base $(ASAN) --build-lib $(ASAN)/lib
	PYTHONPATH=$(ASAN)/lib ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(BIN)/pytest -q --capture=sys -p no:cacheprovider tests/linalg tests/problem

check-wheel:
	PYTHON=$(PYTHON) scripts/check-install wheel

check-installs: $(READY)
	PYTHON=$(BIN)/python scripts/check-install wheel sdist git wheel+cholmod sdist+cholmod git+cholmod

check-lowest: $(READY)
	PYTHON=$(BIN)/python scripts/check-lowest

clean:
	rm -rf build dist $(VENV) src/*.egg-info src/trrbml/*.so

$(READY): pyproject.toml setup.py $(wildcard src/_ext/*)
	PYTHON=$(PYTHON) scripts/set-up $(VENV)
	touch $@

$(VENV)/.peers: $(READY)
	$(BIN)/python -m pip install --quiet "pymor>=2025.1"
	touch $@

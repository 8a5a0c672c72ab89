# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CXX_SOURCES := $(shell find csrc -name '*.cpp' -o -name '*.hpp')
BUILD_INPUTS := setup.py pyproject.toml $(CXX_SOURCES) $(wildcard csrc/cython/*.pyx)
CHOLMOD_HEADER := $(firstword $(wildcard $(addsuffix /cholmod.h, \
	/usr/include/suitesparse /usr/include /usr/local/include/suitesparse /opt/homebrew/include/suitesparse)))

PIP := $(BIN)/python -m pip install --quiet --no-compile
# Modules are compiled on first use instead, so that must be allowed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test sanitize lint lint-python lint-cxx bench bench-small calibrate check-install install clean
.SECONDARY:

demo: install
	$(BIN)/spmarket demo --out demo-output

test: install $(VENV)/.extra-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist worksteal $(ARGS)

# The core's tests on a copy built with AddressSanitizer and UBSan. Needs GCC on Linux.
sanitize: install $(VENV)/.extra-test
	$(PIP) "setuptools>=77" pybind11 Cython
	SPMARKET_FLAGS="-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all" \
		$(BIN)/python setup.py --quiet build --build-base build/sanitize --build-lib build/sanitize/lib
	PYTHONPATH=build/sanitize/lib ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(BIN)/python -P -m pytest --capture=sys $(or $(ARGS),tests/core)

lint: lint-python lint-cxx

lint-python: install $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-cxx: $(VENV)/.extra-lint
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	printf '%s\n' $(filter %.cpp,$(CXX_SOURCES)) | xargs -n 1 \
		$(CXX) -std=c++17 -fsyntax-only -fopenmp-simd -fvisibility=hidden -Wall -Wextra -Wpedantic -Wshadow=local -Werror -Icsrc \
		$$($(BIN)/python -m pybind11 --includes | sed 's/-I/-isystem /g')

bench: install $(VENV)/.extra-bench
	@bench/peers/install-r
	$(BIN)/python bench/run.py --json build/benchmarks.json $(ARGS)
	$(BIN)/python bench/plot.py build/benchmarks.json build/benchmarks.png

bench-small: install
	$(BIN)/python bench/run.py --small $(ARGS)

calibrate: install
	$(BIN)/python bench/studies/calibration.py $(ARGS)

check-install:
	PYTHON=$(PYTHON) .ci/check-install

install: $(VENV)/.built $(if $(CHOLMOD_HEADER),$(VENV)/.cholmod)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/.built: $(BUILD_INPUTS) | $(BIN)/python
	@echo "Building spmarket; the first time takes a few minutes."
	$(PIP) --editable .
	@touch $@

# An extra's requirements alone: asking pip for ".[extra]" would compile the package again.
requirements = $(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$(1)'], sep='\n')" \
	> $@.txt && $(PIP) --requirement $@.txt

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	@$(call requirements,$*)
	@touch $@

# scikit-sparse only passes calls on to CHOLMOD, so it is not worth optimising hard.
$(VENV)/.cholmod: pyproject.toml | $(VENV)/.built
	@export SUITESPARSE_INCLUDE_DIR=$(dir $(CHOLMOD_HEADER)) CFLAGS="-O1 -g0"; $(call requirements,cholmod) \
		|| echo "scikit-sparse did not build; SciPy's SuperLU will serve."
	@touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info spcore/*.so demo-output

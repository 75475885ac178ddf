PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# BoTorch looks on the PATH for ninja, to compile one acquisition function.
PYTEST := OMP_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -q -n 2 --dist worksteal
# glibc would hand freed matrices back to the kernel, and fault their pages in again.
PYTEST := MALLOC_TRIM_THRESHOLD_=2000000000 MALLOC_MMAP_THRESHOLD_=1000000000 $(PYTEST)

.PHONY: demo test test-statistical test-manual check docs bench

demo: $(VENV)/.demo
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.dev
	$(PYTEST)

test-statistical: $(VENV)/.dev
	$(PYTEST) -m statistical

test-manual: $(VENV)/.dev
	$(PYTEST) -m manual tests/test_manual.py

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "Open output/site/index.html"

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.compare

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

# One stamp per extra.
$(VENV)/.%: $(VENV)/.torch setup.cfg
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

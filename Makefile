PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest

# Every agent is a new process, and would otherwise compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lowest engines lint docs bench

demo: .venv/has-product
	$(BIN)/hushsum demo

test: .venv/has-tools
	$(BIN)/pytest -n 3

# With every dependency at its lower bound. It is no part of CI. TESTS takes pytest's arguments.
lowest: TESTS ?= -n 3
lowest: $(LOWEST)/has-tools
	$(LOWEST)/bin/pytest $(TESTS)

# As root on Debian 12. It is no part of CI.
engines: .venv/has-tools
	sh tests/support/install_engines.sh .venv/engines $(BIN)/python
	HUSHSUM_TEST_ENGINES=.venv/engines $(BIN)/pytest tests/deploy/test_real_engines.py

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

docs: .venv/has-product
	$(BIN)/python docs/generate.py

bench: .venv/has-product
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@ .venv/has-product

# Only the product's own dependencies are pinned. The test tools are the newest that go with them.
$(LOWEST)/has-tools: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST)/bin/python pyproject.toml \
		--extra paillier --resolution lowest-direct --no-deps --output-file $(LOWEST)/pins.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python \
		--constraints $(LOWEST)/pins.txt --editable ".[test]"
	touch $@

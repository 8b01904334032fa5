PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark constraints

demo: .venv/product
	$(BIN)/gridshed demo

# The live tests keep real time, so they run after the others and one at a time.
test: .venv/tools
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not live"
	$(BIN)/pytest -q -m live

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/tools
	$(BIN)/python -m benchmarks $(TOPICS)

constraints: .venv/tools
	$(BIN)/pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridshed needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e .
	touch $@

.venv/tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@ .venv/product

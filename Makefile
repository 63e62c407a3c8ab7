PYTHON ?= python3
BIN := .venv/bin

.PHONY: up test lint bench compose schema

up: .venv/.run
	$(BIN)/evengrid up $(ARGS)

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# Rewrites the two generated files at the root.
compose: .venv/.run
	out=$$(mktemp -d) && $(BIN)/evengrid deploy -o "$$out" >/dev/null && cp "$$out/docker-compose.yml" . && rm -r "$$out"
	$(BIN)/python -c "from evengrid.deploy.image import *; print(dockerfile_text(in_checkout=True), end='')" >Dockerfile

schema: .venv/.run
	$(BIN)/evengrid schema >docs/grid.schema.json

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "evengrid needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[$*]'
	@touch $@ .venv/.run

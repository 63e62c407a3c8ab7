ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
# Users get the newest versions that have a wheel for their system. The checks get the pins.
WHEELS ?= --only-binary=:all:
PINS ?= constraints.txt
INSTALL = $(PYTHON) tools/install.py

.PHONY: install up test quick lint bench wheels compose reference schema install-dev install-bench install-wheels
.DEFAULT_GOAL := up

install:
	@$(INSTALL) $(WHEELS)

install-dev install-bench: install-%:
	@$(INSTALL) --extra=$* --pins=$(PINS) --prefer-binary

install-wheels:
	@$(INSTALL) --extra=wheels $(WHEELS)

up: install
	$(BIN)/evengrid up $(ARGS)

# Three workers keep two cores busy, since the live tests mostly wait.
test: install-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

quick: install-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow' $(ARGS)

# The second mypy finds calls that Windows lacks. The launcher and the benchmarks never run there.
lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 --follow-imports silent \
		--exclude 'evengrid/live/(children|microgrid)\.py' --exclude 'benchmarks/'
	$(BIN)/lint-imports

bench: install-bench
	$(BIN)/python -m benchmarks $(ARGS)

wheels: install-wheels
	$(BIN)/python -m tools.wheels $(ARGS)

# Rewrites the two generated files at the root.
compose: install-dev
	out=$$(mktemp -d) && $(BIN)/evengrid deploy -o "$$out" >/dev/null && cp "$$out/docker-compose.yml" . && rm -r "$$out"
	$(BIN)/python -c "from evengrid.deploy.image import *; print(dockerfile_text(in_checkout=True), end='')" >Dockerfile

# Rewrites the generated files in docs/.
reference schema: install-dev
	$(BIN)/evengrid schema >docs/grid.schema.json
	$(BIN)/python -m tools.reference

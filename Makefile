# Each target makes .venv and installs what it needs, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test quick lowest lint docs wheel speed learning

demo: .venv/installed
	$(BIN)/ilmgym train ReserveBidding

test: .venv/installed-dev
	$(BIN)/pytest -n auto --dist worksteal

quick: .venv/installed-dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

wheel: .venv/installed-dev
	bash .ci/wheel

speed: .venv/installed-peers
	$(BIN)/python baselines/speed.py

learning: .venv/installed
	$(BIN)/python baselines/learning.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) -e .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) -e ".[$*]"
	@touch $@

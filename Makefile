PYTHON ?= python3
ARGS ?= filter=nn_enkf model=lorenz63
READY := .venv/ready

.PHONY: run test lint

run: $(READY)
	.venv/bin/python scripts/run.py $(ARGS)

test: $(READY)
	.venv/bin/python -m pytest --numprocesses auto --maxprocesses 4

lint: $(READY)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --disable-pip-version-check -r requirements.txt
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation --editable .
	touch $@

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo paper docs test test-cuda

demo: .venv/.installed
	$(BIN)/probetrace demo

# The paper's recipe, shortened to about a minute.
paper: .venv/.installed
	$(BIN)/python -m probetrace.fit --config configs/quickstart.yaml

docs: .venv/.installed
	$(BIN)/mkdocs build

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist loadgroup

# On a machine with a GPU. It fails, and does not skip, if torch finds none.
test-cuda: .venv/.installed
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch finds no GPU'"
	$(BIN)/pytest -m cuda
	$(BIN)/python benchmarks/speed.py --device cuda

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[test,docs]"
	touch $@

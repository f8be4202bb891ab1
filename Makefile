PYTHON ?= python3
BIN := .venv/bin
DEMO := $(BIN)/myofuse
RUNS := runs/demo
AGAIN := overwrite=true

.PHONY: demo test lint

demo: .venv/.installed
	$(DEMO) train experiment=cnn_fgr_compact data=simulated_gestures run_dir=$(RUNS)/gestures $(AGAIN)
	$(DEMO) train experiment=cascade_compact data=simulated_hand trainer.max_epochs=8 run_dir=$(RUNS)/hand $(AGAIN)
	$(DEMO) transfer checkpoint=simulated_hand data=simulated_hand 'data.subjects=[101]' transfer.fraction=1 trainer.max_epochs=6 run_dir=$(RUNS)/transfer $(AGAIN)

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

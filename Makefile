PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers

.PHONY: demo test lint bench

demo: $(VENV)/.installed
	$(VENV)/bin/mtad demo

test: $(VENV)/.dev
	$(VENV)/bin/pytest --numprocesses logical --dist worksteal

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

bench: $(VENV)/.installed $(PEERS)/.installed
	$(VENV)/bin/python benchmarks/speed.py --peer-python $(PEERS)/bin/python

$(VENV)/bin/python $(PEERS)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet --editable '.[serve]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

# The peers' packages pull in much that their model classes don't need, hence --no-deps.
$(PEERS)/.installed: benchmarks/peers/requirements.txt | $(PEERS)/bin/python
	$(PEERS)/bin/pip install --quiet --no-compile --requirement $<
	$(PEERS)/bin/pip install --quiet --no-deps time-series-anomaly-detector==0.4.0 TSB-AD==1.5
	touch $@

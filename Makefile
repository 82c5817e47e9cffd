# Every target but gpu-check sets up .venv first.
PYTHON ?= python3
BIN := .venv/bin
NEWEST := build/python3.14

.PHONY: demo test test-newest test-slow gpu-check lint types manual api install

demo: .venv/installed
	$(BIN)/deviopt demo

# The tests start many interpreters, which without cached bytecode would each compile PyTorch.
PYTEST = PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-newest: BIN := $(NEWEST)/bin
test-newest: $(NEWEST)/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# It installs nothing, since a machine with a GPU may have no network.
gpu-check:
	PYTHONPATH=src:$$PYTHONPATH $(PYTHON) benchmarks/gpu.py $(if $(DATA),--data $(DATA))

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/installed-dev
	$(BIN)/mypy

manual: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

api: manual

install: .venv/installed-dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -r constraints.txt -e .
	touch $@

# deepinv is for the adapter's test. The torchvision that it asks for breaks beside a CPU PyTorch.
.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -r constraints.txt -e ".[dev]"
	$(BIN)/pip install --quiet --no-compile --no-deps "deepinv>=0.5,<0.6"
	touch .venv/installed $@

# PyPI's PyTorch brings several GB of CUDA, so that comes from conda-forge too.
$(NEWEST)/installed: pyproject.toml
	micromamba create --yes --quiet --prefix ./$(NEWEST) -c conda-forge python=3.14 pip "pytorch=*=cpu*"
	$(NEWEST)/bin/pip install --quiet --no-compile -e ".[dev]"
	$(NEWEST)/bin/pip install --quiet --no-compile --no-deps "deepinv>=0.5,<0.6"
	touch $@

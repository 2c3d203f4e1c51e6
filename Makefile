# Every target sets up its own environment in $(VENV). It needs Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FIGURES := least_k least_k_table norm_tails inner_products distortion network_error network_table \
	theorem_1 scaling accuracy reviews speed neighbor_recall svd_error
BENCHMARKS := sweeps projections applications memory
KERNELS := $(wildcard jlrp/hardware/kernels/*.cc jlrp/hardware/kernels/*.h)
export QUICK

.PHONY: demo test lint figures notebooks bench clean

demo: $(VENV)/.data  ## the MNIST sweep and its figure
	$(BIN)/jlrp sweep network --data mnist --trials 400 --fit-trials 16 --out out/demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(FIGURES:%=figure-%)  ## QUICK=1 draws them small

figure-%: $(VENV)/.sklearn
	$(BIN)/python -m experiments.$*

notebooks: $(VENV)/.dev
	mkdir -p out/notebooks
	cp notebooks/*.ipynb out/notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --inplace out/notebooks/*.ipynb

bench: $(VENV)/.bench  ## one at a time, even under -j: they must have the machine to themselves
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m experiments.benchmarks.$$name; done

clean:
	rm -rf out

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jlrp needs Python 3.11+")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

# A stamp for each extra that is installed.
comma := ,
$(VENV)/.data: EXTRAS = data
$(VENV)/.sklearn: EXTRAS = data,sklearn
$(VENV)/.dev: EXTRAS = data,sklearn,dev
$(VENV)/.bench: EXTRAS = data,sklearn,bench
$(VENV)/.data $(VENV)/.sklearn $(VENV)/.dev $(VENV)/.bench: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $(addprefix $(VENV)/.,$(subst $(comma), ,$(EXTRAS)))

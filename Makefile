# Every target sets up its own environment in $(VENV). It needs Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FIGURES := least_k least_k_table norm_tails inner_products distortion network_error network_table \
	deep_table theorem_1 scaling accuracy reviews proved_speed certify speed neighbor_recall svd_error \
	bingham_mannila least_squares preconditioning \
	shrink shrink_convolutional shrink_reviews refit_prediction gradients \
	gradient_codes recall_bytes intrinsic_dimension
BENCHMARKS := sweeps projections trees gradients cold repeats applications codes files memory
KERNELS := $(wildcard jlrp/_backend/kernels/*.cc jlrp/_backend/kernels/*.h)
NOTEBOOKS := $(wildcard notebooks/*.ipynb)
SOURCES := $(shell find jlrp -name '*.py')
export QUICK

.PHONY: demo test test-slow test-optimised test-device test-newest install-check lint figures
.PHONY: notebooks store-notebooks docs serve-docs bench accelerators clean
.DELETE_ON_ERROR:

demo: $(VENV)/.data  ## the MNIST sweep and its figure
	$(BIN)/jlrp sweep network --data mnist --trials 400 --fit-trials 16 --rate 0.05 \
		--rate-family srht2 --out out/demo --brief

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev  ## all the others: more builds, processes and devices, and real data
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

test-optimised: $(VENV)/.dev  ## the maps and the promises again, compiled as users compile them
	JLRP_TEST_OPTIMISED=1 $(BIN)/pytest -q -m "not slow" --all-cases \
		tests/projections/test_contract.py tests/across/test_promises.py

# One process, since an accelerator is not shared. These files have the numerical work, and start
# no other process.
ON_DEVICE := $(addprefix tests/,projections/test_contract.py projections/test_operators.py \
	across/test_promises.py across/test_forms.py codes measure sweep/test_built_in.py neighbors network)
test-device: $(VENV)/.dev  ## on JAX's default device, such as a GPU, and not on the CPU
	$(BIN)/jlrp check
	JLRP_TEST_DEVICE=1 JLRP_TEST_OPTIMISED=1 $(BIN)/pytest -q -m "not slow" --all-cases $(ON_DEVICE)

# The newest Python at hand gets the newest JAX and Flax, which an older one may not.
NEWEST ?= .venv-newest
# The code that these test reads JAX's programs, or uses parts of it that often change.
NEAR_JAX := $(addprefix tests/,projections/test_gradients.py projections/test_trees.py \
	network/test_compare.py network/test_own_models.py across/test_shard_map.py)
test-newest:  ## `make test`, and a little more, on the newest of all that will install
	test -x $(NEWEST)/bin/python || "$$($(PYTHON) .ci/newest_python.py)" -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager \
		--editable ".[data,formats,sklearn,dev]"
	$(NEWEST)/bin/python -m pip list 2> /dev/null | grep -E '^(jax|flax) '
	$(NEWEST)/bin/pytest -q -n auto --dist worksteal -m "not slow"
	$(NEWEST)/bin/pytest -q -n auto --dist worksteal -m slow $(NEAR_JAX)

install-check: $(VENV)/.dev
	VENV=$(VENV) .ci/install

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(FIGURES:%=figure-%)  ## QUICK=1 draws them small

figure-%: $(VENV)/.sentences
	$(BIN)/python -m experiments.$*

notebooks: $(NOTEBOOKS:%=out/%)  ## the tutorials, executed into out/notebooks

out/notebooks/%.ipynb: notebooks/%.ipynb $(SOURCES) $(VENV)/.docs
	mkdir -p out/notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/execute.py $< $@

store-notebooks: notebooks  ## the same, over those in the repository
	cp out/notebooks/*.ipynb notebooks

docs: $(VENV)/.docs  ## the manual as a site, in out/site; a broken link fails
	rm -rf out/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir out/doctrees . out/site

serve-docs: docs  ## the same at http://127.0.0.1:8000
	$(BIN)/python -m http.server --bind 127.0.0.1 --directory out/site 8000

bench: $(VENV)/.bench  ## one at a time, even under -j: they must have the machine to themselves
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m experiments.benchmarks.$$name; done
	JLRP_KERNELS=0 $(BIN)/python -m experiments.benchmarks.projections
	JLRP_KERNELS=0 $(BIN)/python -m experiments.benchmarks.codes

# libtpu and the CUDA compiler stay apart from the tests. The main Python installs them, so that
# this environment's own Python starts only in run.sh.
CHIPS ?= .venv-chips
TARGETS ?= v5e v5e-4 a100
accelerators: $(CHIPS)/.ready  ## QUICK=1 compiles a few programs
	bash experiments/accelerators/run.sh $(CHIPS) $(TARGETS)

$(CHIPS)/.ready: pyproject.toml | $(VENV)/.data
	$(PYTHON) -m venv --without-pip $(CHIPS)
	set -e; site=$$(echo $(CHIPS)/lib/python*/site-packages); \
	about() { $(BIN)/python -c "import importlib.metadata as m, sysconfig; print($$1)"; }; \
	version=$$(about 'm.version("jax")'); \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $$site nvidia-cuda-nvcc-cu12 \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version \
		$$(about 'next(r.split(";")[0] for r in m.requires("jax") if r.startswith("libtpu"))'); \
	about 'sysconfig.get_path("purelib")' > $$site/main.pth
	touch $@

clean:
	rm -rf out

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jlrp needs Python 3.11+")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

# A stamp for each extra that is installed.
comma := ,
$(VENV)/.data: EXTRAS = data
$(VENV)/.sentences: EXTRAS = data,sklearn,sentences
$(VENV)/.docs: EXTRAS = data,sklearn,sentences,docs
$(VENV)/.dev: EXTRAS = data,formats,sklearn,dev
$(VENV)/.bench: EXTRAS = data,formats,sklearn,sentences,bench
$(addprefix $(VENV)/.,data sentences docs dev bench): pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $(addprefix $(VENV)/.,$(subst $(comma), ,$(EXTRAS)))

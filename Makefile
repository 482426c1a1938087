PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PYTEST := $(BIN)/pytest -q -n auto
# loadscope keeps all the cells of a notebook on one worker.
NBVAL := $(PYTEST) --dist loadscope --nbval --nbval-current-env
NOTEBOOKS ?= $(wildcard book/*.ipynb solutions/*.ipynb labs/*.ipynb)

.PHONY: book lab test lint test-unit test-notebooks test-other-cpu test-site test-install
.PHONY: refresh generate-labs benchmark benchmark-checks benchmark-speed benchmark-optax clean

book: $(INSTALLED)
	$(BIN)/jupyter-book build . --all --warningiserror --keep-going

lab: $(INSTALLED)
	$(BIN)/jupyter-lab labs $(FLAGS)

test: lint test-unit test-notebooks

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m vrlib.course.generate --check solutions/*.ipynb

# Compiling is most of the time, and these flags more than halve it. The notebooks run without them.
QUICK_XLA := --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false \
  --xla_cpu_parallel_codegen_split_count=1
test-unit: $(INSTALLED)
	XLA_FLAGS="$(QUICK_XLA)" $(PYTEST) --dist loadgroup

test-notebooks: $(INSTALLED)
	$(NBVAL) $(NOTEBOOKS)

# Older vector instructions round differently, as another machine would. For x86 only.
test-other-cpu: $(INSTALLED)
	XLA_FLAGS=--xla_cpu_max_isa=SSE4_2 $(NBVAL) $(NOTEBOOKS)

test-site: book
	$(PYTEST) -rs -m site tests/site

test-install: $(INSTALLED)
	$(PYTEST) -m install tests/test_install.py tests/course/test_editions.py

refresh: $(INSTALLED)
	$(BIN)/python -m vrlib.course.refresh $(filter-out labs/%,$(NOTEBOOKS))

# Leaves alone a lab that holds someone's work, unless FLAGS=--force.
generate-labs: $(INSTALLED)
	$(BIN)/python -m vrlib.course.generate $(FLAGS) solutions/*.ipynb

benchmark: $(INSTALLED)
	$(BIN)/python benchmarks/book_time.py

benchmark-checks: $(INSTALLED)
	$(BIN)/python -m benchmarks.check_time
	$(BIN)/python -m benchmarks.check_reliability

benchmark-speed: $(INSTALLED)
	$(BIN)/python -m benchmarks.billion
	$(BIN)/python -m benchmarks.calls
	$(BIN)/python -m benchmarks.speed

benchmark-optax:
	$(PYTHON) -m venv _build/optax
	_build/optax/bin/pip install --quiet optax==0.2.6 $$(grep -E '^jax(lib)?==' requirements.txt)
	_build/optax/bin/python -m benchmarks.optax_peer

clean:
	rm -rf _build

$(INSTALLED): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' || \
	  { echo "The course needs Python 3.11 to 3.13. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r requirements.txt
	touch $@

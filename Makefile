# Each target creates the environment that it needs. PYTHON=python3.13 picks another interpreter.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python -m
INSTALL := $(RUN) pip install --quiet --disable-pip-version-check
PINNED := pyproject.toml constraints.txt

.PHONY: demo serve adapter gateway estimation test lint bench openapi docs docs-serve pins clean
.NOTPARALLEL:

demo: $(VENV)/has-opfd
	@$(RUN) examples.demo

serve: $(VENV)/has-opfd
	$(RUN) opfd serve $(ARGS)

adapter: $(VENV)/with-examples
	$(RUN) examples.modbus $(ARGS)

gateway: $(VENV)/with-gateway
	$(RUN) examples.iec104 $(ARGS)

estimation: $(VENV)/with-examples
	$(RUN) examples.estimation $(ARGS)

# The tests start hundreds of processes, which would each compile the sources if PYTHONDONTWRITEBYTECODE is set.
test: $(VENV)/with-dev
	$(RUN) compileall -q service
	$(RUN) opfd compile
	$(RUN) pytest --numprocesses 3 --dist worksteal -ra $(ARGS)

lint: $(VENV)/with-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports

# Every solver gets one thread, as a worker of the service does.
bench: $(VENV)/with-dev $(VENV)/with-bench
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(RUN) benchmarks.speed $(ARGS)

openapi: $(VENV)/has-opfd
	$(RUN) opfd.api.openapi > $(VENV)/openapi.json
	mv $(VENV)/openapi.json openapi/openapi.json

# Regenerates the reference's tables, and builds the manual into build/site. A broken link or anchor fails the build.
docs: $(VENV)/with-docs
	$(RUN) tools.reference_tables $(ARGS)
	$(RUN) zensical build --clean --strict

docs-serve: $(VENV)/with-docs
	$(RUN) zensical serve $(ARGS)

# Pins what pyproject.toml adds, for every platform and Python version. ARGS=--upgrade moves the other pins too.
pins: $(VENV)/created
	$(INSTALL) uv
	$(RUN) uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file constraints.txt $(ARGS)

clean:
	rm -rf .venv .cache build/site .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("opfd needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/has-opfd: $(PINNED) $(VENV)/created
	$(INSTALL) --constraint constraints.txt --editable .
	@touch $@

$(VENV)/with-%: $(PINNED) $(VENV)/created
	$(INSTALL) --constraint constraints.txt --editable '.[$*]'
	@touch $@ $(VENV)/has-opfd

# `make demo`, `make test` and `make lint` each do all the set-up that they need.
VENV ?= .venv
RANKS ?= 3 4
PYTEST = "$(VENV)/bin/python" -m pytest -q
SOURCES = pyproject.toml setup.py scripts/setup $(wildcard claire_mpi/kernels/*.[ch])

# The stamps say that the checkout is installed. They know nothing of these two variables.
ifneq ($(PACKAGE)$(INDICES),)
SOURCES += always
endif
STAMP = $(if $(PACKAGE),rm -f "$(VENV)"/.ready*,touch)

.PHONY: demo install test test-serial test-mpi lint test-sanitized test-paths test-arm
.PHONY: test-source test-install clean always
.NOTPARALLEL:

demo: install
	"$(VENV)/bin/claire" demo -o demo --overwrite

install: $(VENV)/.ready

test: test-serial test-mpi

test-serial: $(VENV)/.ready-test
	$(PYTEST) --with-mpi -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

test-mpi: $(VENV)/.ready-test
	"$(VENV)/bin/python" tests/on_ranks.py $(RANKS) -q --with-mpi -m mpi

# These three compile the kernels in a copy of the checkout under build/. TESTS are pytest's arguments.
VARIANT = PYTHON="$(abspath $(VENV))/bin/python" scripts/test-kernels

test-sanitized: $(VENV)/.ready-test
	$(VARIANT) sanitized $(TESTS)

test-paths: $(VENV)/.ready-test
	$(VARIANT) "$(or $(PATHS),paths)" $(TESTS)

test-arm:
	scripts/test-kernels arm $(TESTS)

lint: $(VENV)/.ready-lint
	"$(VENV)/bin/ruff" check .
	"$(VENV)/bin/ruff" format --check .
	"$(VENV)/bin/mypy"
	"$(VENV)/bin/lint-imports"

# The whole suite on the other end of what is supported: MPICH, the current PETSc built from source
# in single precision, and NumPy 2. MPICH's ranks wait by spinning, which is slow where they share cores.
SOURCE_VENV ?= .venv-source
test-source: export MPIR_CVAR_CH4_PROGRESS_THROTTLE = 1
test-source: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT = 10
test-source: export MPIR_CVAR_ENABLE_HEAVY_YIELD = 1
test-source:
	ROUTE=source MPI=mpich PRECISION=single $(MAKE) test VENV="$(SOURCE_VENV)"

# Every way to install but the source route, outside the checkout. TRIALS chooses among them.
test-install:
	scripts/try-install $(TRIALS)

clean:
	rm -rf build dist demo *.egg-info claire_mpi/kernels/*.so "$(VENV)"/.ready*

$(VENV)/.ready: $(SOURCES)
	scripts/setup "$(VENV)"
	$(STAMP) "$@"

$(VENV)/.ready-test: $(SOURCES)
	scripts/setup "$(VENV)" test
	$(STAMP) "$@" "$(VENV)/.ready"

$(VENV)/.ready-lint: $(SOURCES)
	scripts/setup "$(VENV)" test,lint
	$(STAMP) "$@" "$(VENV)/.ready" "$(VENV)/.ready-test"

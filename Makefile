# Every target sets up .venv first. PYTHON chooses the interpreter.
PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0
BENCH := .venv-bench
PACKAGES := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.PHONY: install demo test lint docs wheel-check bench

install: .venv/installed

# PyPI's torch for Linux is a CUDA build of several GB. Take a CPU build from pip's local sources if there is one.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-index --no-deps "$(TORCH)" 2>/dev/null || true
	$(BIN)/pip install --quiet --editable ".[train,cluster,mujoco,docs,dev]"
	$(BIN)/python -c "import safe_shield; safe_shield.envs.make('linear')"
	touch $@

demo: install
	$(BIN)/python examples/demo.py

test: install
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4

# mypy and the import linter cannot follow the mapping of envs/, agents/ and configs/, so they read the installed layout.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -r "$$tree"' EXIT && cp -r safe_shield pyproject.toml "$$tree" \
		&& cp -r envs agents configs "$$tree/safe_shield" && cd "$$tree" \
		&& "$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" safe_shield \
		&& "$(CURDIR)/$(BIN)/lint-imports" --no-cache

# The manual, as site/index.html. Any warning, such as a broken link, fails the build.
docs: install
	$(BIN)/python docs/tools/commands.py
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

wheel-check: install
	bash .ci/wheel-check $(BIN)/python

# The peers get an environment of their own, which sees .venv's packages but adds nothing to them.
$(BENCH)/installed: .venv/installed
	$(BIN)/python -m venv $(BENCH)
	echo "import site; site.addsitedir('$$($(BIN)/python $(PACKAGES))')" > "$$($(BENCH)/bin/python $(PACKAGES))/project.pth"
	$(BENCH)/bin/pip install --quiet cbfpy==0.1.0 hj-reachability==0.7.0
	touch $@

bench: $(BENCH)/installed
	$(BENCH)/bin/python -m benchmarks.speed.bench

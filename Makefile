PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test coverage lint docs test-lowest

demo: .venv/package
	$(BIN)/geosph demo --output out

# Two test processes fill two cores, and BLAS threads on top of them would only spin.
# Many tests start a process, which would compile the source anew wherever Python is told to keep no bytecode.
test: .venv/test-tools
	$(BIN)/python -m compileall -q geosph
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The same with line coverage, whose tracing adds nearly half to a test's time.
coverage: .venv/test-tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal --cov

lint: .venv/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python docs/check_docstrings.py

# The manual, as build/html/index.html.
docs: .venv/docs-tools
	rm -rf build/docs build/examples build/html
	mkdir -p build && cp -R docs examples build
	$(BIN)/sphinx-build --fail-on-warning --quiet build/docs build/html

# The tests, with the lowest version of each dependency that pyproject.toml allows.
test-lowest: | $(BIN)/pip
	$(PYTHON) -m venv --clear .venv/lowest
	$(BIN)/python tests/lowest_versions.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/constraints.txt --editable ".[test]"
	OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/pytest -q -n 2 --dist worksteal

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# pip would compile on one core, and the libraries' own tests too.
.venv/test-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[test]"
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib
	touch $@

.venv/docs-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

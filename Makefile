PYTHON ?= python3
STACKS := current sgkit
KERNEL_TESTS := $(wildcard $(patsubst %,tests/test_%*.py,dosages extensions pvalues scan sets simulate stores))

.PHONY: demo test test-bounds lint benchmark pins $(STACKS:%=test-%)

demo: .venv/current/.installed
	.venv/current/bin/gdcdist demo

test: $(STACKS:%=test-%)

$(STACKS:%=test-%): test-%: .venv/%/.installed
	.venv/$*/bin/pytest -q

# Checked kernels get a cache of their own: numba's does not tell them from the usual ones.
test-bounds: .venv/current/.installed
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/checked-kernels .venv/current/bin/pytest -q $(KERNEL_TESTS)

lint: .venv/current/.installed
	.venv/current/bin/ruff check .
	.venv/current/bin/ruff format --check .
	.venv/current/bin/mypy
	.venv/current/bin/lint-imports

benchmark: .venv/sgkit/.installed
	.venv/sgkit/bin/python -m benchmarks.speed
	.venv/sgkit/bin/python -m benchmarks.scale

# Needs uv. Resolves the newest versions that each stack allows.
pins:
	for stack in $(STACKS); do \
	    uv pip compile --quiet --upgrade --universal --python-version 3.11 --no-header --no-annotate \
	        pyproject.toml --extra s3 requirements/$$stack.in -o requirements/$$stack.txt || exit 1; \
	done

.PRECIOUS: .venv/%/.installed
.venv/%/.installed: requirements/%.txt pyproject.toml
	$(PYTHON) -m venv --clear .venv/$*
	.venv/$*/bin/pip install --quiet --requirement $< --editable .
	touch $@

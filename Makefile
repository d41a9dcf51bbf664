PYTHON ?= python3
STACKS := current sgkit

.PHONY: demo test lint benchmark pins $(STACKS:%=test-%)

demo: .venv/current/.installed
	.venv/current/bin/gdcdist demo

test: $(STACKS:%=test-%)

$(STACKS:%=test-%): test-%: .venv/%/.installed
	.venv/$*/bin/pytest -q

lint: .venv/current/.installed
	.venv/current/bin/ruff check .
	.venv/current/bin/ruff format --check .
	.venv/current/bin/mypy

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

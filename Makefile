BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo install test test-quick test-image lint bench docs

demo: $(INSTALLED)
	$(BIN)/fem-inverse demo

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist loadgroup --ignore tests/test_mpi.py
	$(BIN)/python -m pytest tests/test_mpi.py

test-quick: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup --ignore tests/test_mpi.py -m "not slow"

test-image:
	sh scripts/test-image.sh

lint: $(INSTALLED)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/hadolint Dockerfile tests/Dockerfile

docs: $(INSTALLED)
	$(BIN)/python scripts/api_reference.py

bench: $(INSTALLED)
	$(BIN)/python benchmarks/table.py $(ONLY)

$(INSTALLED): pyproject.toml constraints.txt scripts/install.sh
	sh scripts/install.sh
	touch $@

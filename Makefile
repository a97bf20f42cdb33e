PYTHON ?= python3
# What pip gets for torch, such as another version or an --index-url. "installed" takes PYTHON's own.
TORCH ?= torch==2.13.0
BIN := .venv/bin
READY := .venv/.ready

.PHONY: run test test-slow lint types docs wheel unpacked format benchmarks clean

run: $(READY)  ## Train the example fleet
	$(BIN)/dcc train examples/fleet.toml

test: $(READY)  ## The quick tests
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: $(READY)  ## The long learning checks
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

wheel: $(READY)
	rm -rf build dist
	$(BIN)/python -m build --wheel --no-isolation --quiet

# Only in the wheel do learners/, envs/ and callbacks/ lie inside dcc, where tools can find them.
unpacked: wheel
	$(BIN)/python -m zipfile --extract dist/*.whl build/unpacked

docs: unpacked  ## The manual and the API reference, as build/site/index.html
	mkdir build/manual
	cp -R README.md LICENSE CITATION.cff docs examples build/manual
	cp docs/site/mkdocs.yml build
	$(BIN)/python docs/site/reference.py
	cd build && PATH="$(abspath $(BIN)):$$PATH" zensical build --strict

types: unpacked
	cd build/unpacked && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p dcc

benchmarks: $(READY)
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv build dist

# torch goes first and alone, so that no other package can ask for a different build of it.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
ifeq ($(TORCH),installed)
	$(BIN)/pip install --quiet --constraint constraints.txt mypy pytest ruff  # for their commands
	$(PYTHON) -c "import pathlib, torch; print(pathlib.Path(torch.__file__).parents[1])" \
		> "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/torch-outside.pth"
else
	$(BIN)/pip install --quiet $(TORCH)
endif
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

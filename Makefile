BIN := .venv/bin
READY := .venv/.installed
JOBS := 2

.PHONY: install demo test calibrate bench lint notebooks docs release-docs packaging site

install: $(READY)

$(READY): pyproject.toml
	@test -x $(BIN)/python || { python=$$(sh scripts/find-python.sh) && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	@touch $@

demo: $(READY)
	$(BIN)/covzoo demo --out covzoo-demo

test: $(READY)
	$(BIN)/pytest -q -n $(JOBS) --dist loadfile --no-loadscope-reorder

calibrate: $(READY)
	$(BIN)/pytest -q -n $(JOBS) -m calibration

bench: $(READY)
	$(BIN)/python benchmarks/factor_sv.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	sh scripts/typecheck.sh

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py --jobs $(JOBS)

docs: $(READY)
	$(BIN)/python scripts/run_docs.py --jobs $(JOBS)

release-docs: $(READY)
	$(BIN)/python scripts/run_docs.py --jobs $(JOBS) --changed tests/api/release_manual/*.md

packaging: $(READY)
	$(BIN)/python scripts/check_install.py --jobs $(JOBS)

site: $(READY)
	$(BIN)/python scripts/build_site.py

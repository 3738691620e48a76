BIN := .venv/bin
READY := .venv/.installed

.PHONY: install demo test calibrate bench lint

install: $(READY)

$(READY): pyproject.toml
	@test -x $(BIN)/python || { python=$$(sh scripts/find-python.sh) && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	@touch $@

demo: $(READY)
	$(BIN)/covzoo demo --out covzoo-demo

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

calibrate: $(READY)
	$(BIN)/pytest -q -n 2 -m calibration

bench: $(READY)
	$(BIN)/python benchmarks/factor_sv.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	sh scripts/typecheck.sh

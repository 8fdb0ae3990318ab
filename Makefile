PYTHON ?= python3
BIN := .venv/bin
HAS_BROWSER := { command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null
SOLVER_TESTS := tests/compiler tests/formulations tests/feedback tests/storage tests/long_steps tests/test_invariants.py

.PHONY: demo docs test lint quick slow test-gpu lowest fuzz fit accuracy accuracy-maps invariants benchmarks benchmarks-gpu test-tools debian-browser

demo: .venv/core
	$(BIN)/python examples/demo.py build/demo

docs: .venv/docs
	$(BIN)/mkdocs build

test: test-tools
	@$(MAKE) --no-print-directory -j2 lint quick

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Workers that start far apart compile different kernels, and share them.
quick: .venv/test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

slow: .venv/test
	$(BIN)/pytest -q -n 2 -m slow

test-gpu: .venv/cuda
	$(BIN)/pytest -q -n 2 -m "not slow" --device cuda $(SOLVER_TESTS)

lowest: .venv-lowest/ready
	.venv-lowest/bin/pytest -q -n 2 -m "not slow"
	PYTHONPATH=tests .venv-lowest/bin/python -m accuracy.table >/dev/null

fuzz: .venv/test
	BELLMIN_FUZZ=$(or $(ROUNDS),50) $(BIN)/pytest -q -n 2 tests/test_fuzz.py

fit: .venv/core
	PYTHONPATH=tests $(BIN)/python -m accuracy.fit

accuracy: .venv/accuracy
	PYTHONPATH=tests $(BIN)/python -m accuracy.survey --seed $(or $(SEED),0)
	PYTHONPATH=tests $(BIN)/python -m accuracy.table --seed $(or $(SEED),0)

accuracy-maps: .venv/core
	PYTHONPATH=tests $(BIN)/python -m accuracy.media $(or $(SEED),0)

invariants: .venv/test
	BELLMIN_SEEDS=$(or $(SEEDS),100) $(BIN)/pytest -q -n 2 tests/test_invariants.py tests/long_steps tests/jumps/test_jump_invariants.py

# The peers pin their own versions of NumPy and JAX, so they get an environment of their own.
benchmarks: .venv/test .venv-peers/ready
	$(BIN)/python benchmarks/run.py $(ONLY)

benchmarks-gpu: .venv/cuda .venv-peers/ready
	.venv-peers/bin/python -m pip install -q "jax[cuda12]"
	$(BIN)/python benchmarks/run.py gpu machines_on_gpu

# The report's tests skip without Chromium, except in CI. Side by side, the installs take less time.
test-tools:
	@$(MAKE) --no-print-directory -s -j2 .venv/test debian-browser
	@$(HAS_BROWSER) || $(BIN)/playwright install chromium || echo "Chromium could not be installed."

debian-browser:
	@$(HAS_BROWSER) \
	|| { [ "$$(id -u)" = 0 ] && apt-get update -qq && apt-get install -y -qq chromium >/dev/null; } \
	|| true

.venv/core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/test: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e ".[test]"
	touch $@ .venv/core

.venv/cuda: .venv/test
	$(BIN)/python -m pip install -q -e ".[cuda]"
	touch $@

.venv/docs: .venv/core
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@

.venv/accuracy: .venv/core
	$(BIN)/python -m pip install -q -e ".[accuracy]"
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python tests/lowest_versions.py >.venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q -r .venv-lowest/pins.txt -e ".[test]"
	touch $@

.venv-peers/ready: benchmarks/peers.txt
	test -x .venv-peers/bin/python || $(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install -q -r $<
	touch $@

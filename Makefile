PYTHON ?= python3
BIN := .venv/bin
# Containers often set this, and every worker and command would then compile ecogscale's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-lowest test-cluster lint docs bench scale calibrate

# uv is several times as fast as pip, where it is present.
INSTALL := $(if $(shell command -v uv),uv pip install --python $(BIN)/python,$(BIN)/python -m pip install)

install: .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable ".[dev]"
	touch .venv/installed-for-demo $@

.venv/installed-for-demo: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable ".[sources]"
	touch $@

demo: .venv/installed-for-demo
	$(BIN)/ecogscale demo --overwrite

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test: install
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

# Every analysis and command, on the oldest versions that pyproject.toml allows. It writes no lock file.
LOWEST := .venv-lowest
LOWEST_EXTRAS := excel,formats,jobqueue,s3,sources,vendors
LOWEST_TESTS := tests/test_netcdf.py tests/test_windows.py tests/exporting tests/cli \
	tests/activity tests/evoked_network tests/release/test_formats.py tests/store/test_upgrade.py::test_every_kind_of_store \
	tests/readers/test_formats.py tests/readers/test_vendors.py tests/readers/test_hdf5_files.py \
	tests/stimulation/test_analysis.py::test_the_commands \
	tests/sources/test_analysis.py::test_a_head_is_solved_once_and_the_command_exports \
	tests/sources/test_inverse.py::test_a_shaft_is_drawn_onto_its_spots \
	tests/framework/test_parts_and_outputs.py::test_one_description_serves_the_folder_the_terminal_and_the_report \
	tests/pipeline/test_incremental.py::test_the_starting_file_is_valid_with_everything_in_it_switched_on \
	tests/pipeline/test_mishaps.py::test_a_patient_who_is_cleanly_gone_leaves_the_results_and_stays_until_pruned \
	tests/store/test_register.py::test_verify_sees_who_has_vanished_and_not_who_was_removed \
	tests/networks/test_findings.py::test_the_command_writes_every_table

test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[$(LOWEST_EXTRAS)]"
	$(LOWEST)/bin/uv pip freeze --quiet --python $(LOWEST) --exclude-editable > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/lowest.txt \
		edfio eeglabio frites hypothesis mne-connectivity "moto[s3,server]" pybv pynwb pytest statsmodels
	$(LOWEST)/bin/pytest $(LOWEST_TESTS)

test-cluster: install
	tests/cluster/install.sh
	tests/cluster/run.sh

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build

bench: install
	$(BIN)/python -m benchmarks

scale: install
	$(BIN)/python -m benchmarks.scale

calibrate: install
	$(BIN)/python -m benchmarks.calibration

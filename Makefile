PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs oldest bench bench-tiny validate data figures clean

demo: $(VENV)/.has-package
	$(BIN)/qg-likelihood demo -o demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest

# Each floor of the dependencies and of the extra `test`, which repeats the other extras'.
oldest:
	$(PYTHON) -m venv --clear $(VENV)/oldest
	$(VENV)/oldest/bin/pip install --quiet --editable ".[test]" \
		$$(sed -n 's/^ *"\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml)
	$(VENV)/oldest/bin/python -m pytest

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --fail-on-warning --quiet --conf-dir docs . site

# DATA is a folder of public data, as the scripts describe it.
WITH_DATA := $(if $(DATA),--data $(DATA))

# The figures of speed.
bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/survey_speed.py $(WITH_DATA)
	$(BIN)/python benchmarks/measure_maps.py $(if $(DATA),--planck $(DATA)/planck)
	$(BIN)/python benchmarks/series.py
	$(BIN)/python benchmarks/kids.py $(WITH_DATA)

# Every script in benchmarks/, at a size that only shows whether it still runs.
bench-tiny: $(VENV)/.has-bench
	for script in $$(grep -l '^if __name__ == "__main__"' benchmarks/*.py); do \
		echo "== $$script"; \
		$(BIN)/python $$script --tiny || exit 1; \
	done

# The figures of coverage, and those of a large survey of sightlines.
validate: $(VENV)/.has-bench
	$(BIN)/python benchmarks/error_bars.py
	$(BIN)/python benchmarks/recalibration.py
	$(BIN)/python benchmarks/p_values.py
	$(BIN)/python benchmarks/survey_coverage.py $(WITH_DATA)
	$(BIN)/python benchmarks/large_survey.py
	$(BIN)/python benchmarks/projection.py
	$(BIN)/python benchmarks/f_nl.py
	$(BIN)/python benchmarks/chosen_bins.py

data: $(VENV)/.has-bench
	$(BIN)/qg-likelihood calibrate yaml/calibrate_toy.yaml -o data/toy.npz --force
	$(BIN)/qg-likelihood calibrate yaml/calibrate_range.yaml -o data/toy_range.npz --force
	$(BIN)/qg-likelihood mock toy --params A=1.2 k0=0.9 --seed 1 -o data/simulated_xi.txt
	$(BIN)/qg-likelihood calibrate yaml/calibrate_wtheta.yaml -o $(VENV)/wtheta.npz --force
	$(BIN)/qg-likelihood mock $(VENV)/wtheta.npz --params A=1.3 --seed 1 -o data/simulated_wtheta.txt
	$(BIN)/python docs/make_sky.py

# The images in docs/figures, but for those that their own page's commands make.
figures: demo $(VENV)/.has-bench
	$(BIN)/python docs/make_front_figure.py
	$(BIN)/qg-likelihood paper -o paper --only 2 9 14
	$(BIN)/qg-likelihood coverage yaml/measured.yaml -o coverage
	$(BIN)/qg-likelihood check yaml/measured.yaml -o check
	cp demo/triangle.png coverage/coverage.png check/check.png docs/figures/
	cp paper/figure_02.png paper/figure_09.png paper/figure_14.png docs/figures/

clean:
	rm -rf $(VENV) site .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-test $(VENV)/.has-lint $(VENV)/.has-bench $(VENV)/.has-docs: $(VENV)/.has-%: $(VENV)/.has-package
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

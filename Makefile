VENV_PYTHON := .venv/bin/python
RUN_ALL := $(VENV_PYTHON) benchmarks/run_all.py
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1

.PHONY: install tools demo test lint validate bench notebooks

install:
	@scripts/install.sh

tools:
	@scripts/install.sh tests

demo: install
	$(VENV_PYTHON) demos/orszag_tang.py

test: tools
	scripts/test.sh "not slow"

lint: tools
	$(VENV_PYTHON) -m ruff check .
	$(VENV_PYTHON) -m mypy
	lint-imports

validate: tools
	$(RUN_ALL) "scripts/test.sh slow" \
		"$(VENV_PYTHON) benchmarks/validate.py --write" \
		$(foreach page,cylindrical diffusion isothermal self_gravity sources adaptivity,"$(VENV_PYTHON) benchmarks/$(page).py --write") \
		"$(VENV_PYTHON) benchmarks/demo_pictures.py"

# `make bench DEVICE=name` times that OpenCL device instead, and `DEVICE=` the default one.
bench: tools
ifeq ($(origin DEVICE), undefined)
	$(RUN_ALL) "$(VENV_PYTHON) benchmarks/bench.py" "$(VENV_PYTHON) benchmarks/diffusion_costs.py"
else
	$(VENV_PYTHON) benchmarks/device_speed.py --device "$(DEVICE)"
endif

notebooks: tools
	$(VENV_PYTHON) notebooks/run.py

PYTHON := .venv/bin/python
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
# Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1

.PHONY: install demo test lint validate bench notebooks

install:
	@PYTHON=python3 scripts/install.sh

demo: install
	$(PYTHON) demos/orszag_tang.py

test: install
	scripts/test.sh "not slow"

lint: install
	$(PYTHON) -m ruff check .
	$(PYTHON) -m mypy

validate: install
	scripts/test.sh slow
	$(PYTHON) benchmarks/validate.py --write

# `make bench DEVICE=name` times that OpenCL device instead, and `DEVICE=` the default one.
bench: install
ifeq ($(origin DEVICE), undefined)
	$(PYTHON) benchmarks/bench.py
else
	$(PYTHON) benchmarks/device_speed.py --device "$(DEVICE)"
endif

notebooks: install
	$(PYTHON) notebooks/run.py

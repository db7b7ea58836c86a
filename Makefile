PYTHON ?= python3
VENV ?= .venv
# Pinned and installed first, so that no other package chooses the build. Set it to pick a CPU or CUDA one.
TORCH ?= torch==2.13.0
SOURCE = modeling timeloom pretrain adapt fuse launch benchmarks

export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: install quickstart test gpu lint docs corpus bundled fused

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet $(TORCH)
	$(VENV)/bin/python -m pip install --quiet --editable '.[dev]'
	$(VENV)/bin/python -m pip install --quiet --editable '.[deepspeed]' || echo "No DeepSpeed: training will use one process."
	touch $@

quickstart: install
	$(VENV)/bin/python -m launch.quickstart

test: install
	$(VENV)/bin/python -m pytest --quiet --numprocesses 2 --dist loadfile

gpu: install
	$(VENV)/bin/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('This build of PyTorch sees no CUDA GPU.')"
	$(VENV)/bin/python -m pytest --quiet -m cuda tests/training/test_gpu.py
	$(VENV)/bin/python -m benchmarks.device_speed

lint: install
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/lint-imports
	$(VENV)/bin/mypy $(SOURCE)

docs: install
	$(VENV)/bin/mkdocs build --strict

corpus: install
	$(VENV)/bin/python -m pretrain.real_series "$(or $(DATA),$(error Set DATA to the folder of docs/data.md))/corpus" data/bundled

bundled: install
	mkdir -p data
	ln -sfn "$(abspath $(or $(CORPUS),$(error Set CORPUS to the folder of real sets in docs/data.md)))" data/corpus
	$(VENV)/bin/python pretrain/run.py --config bundled --output runs/bundled
	cp runs/bundled/config.json runs/bundled/model.safetensors timeloom/bundled/
	$(VENV)/bin/python -m timeloom.forecasters.exported.writing

fused: install
	$(VENV)/bin/python -m pretrain.unseen --config bundled data/unseen
	for name in fused fused-large; do \
		$(VENV)/bin/python fuse/run.py data/unseen --config $$name --set by_name=true --store runs/fusor-store --output runs/$$name && \
		mkdir -p timeloom/fusors/$$name && \
		cp $$(printf "runs/$$name/%s " config.json model.safetensors README.md metrics.json) timeloom/fusors/$$name/ || exit 1; \
	done

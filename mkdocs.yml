site_name: timeloom
site_dir: build/site
use_directory_urls: false  # So that the pages open from a folder, with no server.
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
  navigation_depth: 3
extra_css: [style.css]

validation:
  omitted_files: warn
  anchors: warn

nav:
  - Getting started: index.md
  - Forecasting:
      - forecasting.md
      - auto.md
      - files.md
      - covariates.md
      - planning.md
      - anomalies.md
      - serving.md
      - ecosystem.md
  - Scoring:
      - evaluation.md
      - benchmarking.md
      - overlap.md
      - data.md
  - Pretraining:
      - pretraining.md
      - corpus.md
      - launching.md
      - slurm.md
      - checkpoints.md
  - Fitting to your data:
      - adapting.md
      - training.md
      - fusion.md
  - Models:
      - bundled-model.md
      - Its model card: timeloom/bundled/README.md
      - time-tracker.md
      - time-mosaic.md
      - gateformer.md
  - Reference:
      - reference.md
      - results.md
      - architecture.md
      - CHANGELOG.md
      - CONTRIBUTING.md
not_in_nav: /timeloom/bundled-*/README.md

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # The source is read and never imported.
            preload_modules: [adapt, fuse, pretrain]  # The front door names their stages.
            extensions: ["docs/hooks.py:FenceDoctests"]
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            line_length: 110
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            show_bases: false
            show_root_heading: true
            show_source: false

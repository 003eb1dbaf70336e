site_name: qiskit-numu
docs_dir: docs
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes]
hooks:
  - .mkdocs_hooks.py
watch:
  - tutorials
extra:
  # Building runs the tutorials, for their outputs. In CI it does not, since the tests run them.
  skip_tutorial_runs: !ENV [SKIP_TUTORIAL_RUNS, CI, false]
extra_javascript:
  - assets/mathjax.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/index.md
      - tutorials/quickstart.md
      - tutorials/switching_from_aer.md
      - tutorials/kicked_ising.md
      - tutorials/surface_code.md
      - tutorials/lindblad_ising.md
      - tutorials/comparing_noise_models.md
      - tutorials/comparing_unravelings.md
      - tutorials/simulability_study.md
      - tutorials/trajectories_against_mpdo.md
  - Guide:
      - from-aer.md
      - options.md
      - circuits.md
      - noise.md
      - results.md
      - primitives.md
      - stabilizer.md
      - long-runs.md
      - studies.md
  - Background:
      - methods.md
      - heisenberg.md
      - dense.md
      - accuracy.md
      - performance.md
      - reproduction.md
  - api.md
  - contributing.md
  - architecture.md
  - kernels.md

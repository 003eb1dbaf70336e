site_name: qiskit-numu
docs_dir: docs
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - toc.integrate # leaves room for 100 columns of code
hooks:
  - .mkdocs_hooks.py
watch:
  - tutorials
extra:
  # Building runs the tutorials, for their outputs. In CI it does not, since the tests run them.
  skip_tutorial_runs: !ENV [SKIP_TUTORIAL_RUNS, CI, false]
extra_css:
  - style.css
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
      - tutorials/error_mitigation.md
      - tutorials/surface_code.md
      - tutorials/noisy_vqe.md
      - tutorials/lindblad_ising.md
      - tutorials/measurement_transition.md
      - tutorials/comparing_noise_models.md
      - tutorials/comparing_unravelings.md
      - tutorials/simulability_study.md
      - tutorials/trajectories_against_mpdo.md
  - Guides:
      - choosing.md
      - from-aer.md
      - primitives.md
      - runtime.md
      - gradients.md
      - lindblad.md
      - trajectories.md
      - accuracy.md
      - long-runs.md
      - studies.md
  - Reference:
      - options.md
      - circuits.md
      - noise.md
      - results.md
      - api.md
  - Methods:
      - methods.md
      - wide-circuits.md
      - heisenberg.md
      - dense.md
      - stabilizer.md
  - Measurements:
      - performance.md
      - reproduction.md
  - Development:
      - contributing.md
      - architecture.md
      - kernels.md

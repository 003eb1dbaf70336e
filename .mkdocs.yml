site_name: qiskit-numu
docs_dir: docs
theme:
  name: material
  font: false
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
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guide:
      - from-aer.md
      - options.md
      - circuits.md
      - noise.md
      - results.md
      - primitives.md
      - long-runs.md
      - studies.md
  - Background:
      - methods.md
      - dense.md
      - accuracy.md
      - performance.md
      - reproduction.md
  - api.md
  - architecture.md
  - kernels.md

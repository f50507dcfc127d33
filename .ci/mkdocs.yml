site_name: bayescc-jax
docs_dir: ../docs
site_dir: ../site
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Using it:
      - guide.md
      - formulas.md
      - designs.md
      - files.md
      - results.md
      - checks.md
      - storage.md
      - command-line.md
      - weighted.md
      - compositions.md
      - from-r.md
      - assumptions.md
  - Going further:
      - numpyro-models.md
      - composing.md
      - simulation.md
      - scaling.md
      - method.md
      - architecture.md
      - api.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md

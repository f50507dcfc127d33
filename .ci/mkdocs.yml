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
  - guide.md
  - What goes in:
      - formulas.md
      - designs.md
      - files.md
      - tables.md
      - compositions.md
  - Ways to fit:
      - robust.md
      - flexible.md
      - weighted.md
      - scan.md
      - command-line.md
  - What comes out:
      - results.md
      - reporting.md
      - checks.md
      - storage.md
  - Looking things up:
      - warnings.md
      - glossary.md
      - from-r.md
      - assumptions.md
      - api.md
  - Going further:
      - numpyro-models.md
      - composing.md
      - simulation.md
      - scaling.md
      - method.md
      - architecture.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md

site_name: spatreg
site_description: Spatial regression and honest model evaluation
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Guides:
      - forestry.md
      - areas.md
      - survey.md
      - field-trials.md
      - counts.md
      - bayes.md
      - selection.md
      - validation.md
      - large-data.md
      - command.md
      - report.md
      - translation.md
  - Topics:
      - models.md
      - formulas.md
      - covariance.md
      - random-terms.md
      - knn.md
      - surface-models.md
      - comparing.md
      - diagnostics.md
      - files.md
      - saving.md
      - conventions.md
  - Measured figures:
      - benchmarks.md
      - studies/forestry.md
      - studies/field-trials.md
      - studies/counts.md
      - studies/bayes.md
      - studies/selection.md
      - studies/validation.md
      - studies/p-values.md
  - API:
      - api/models.md
      - api/validation.md
      - api/tools.md
  - Contributing:
      - code-map.md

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
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/totals.md
      - tutorials/trial.md
      - tutorials/counts.md
  - How to:
      - files.md
      - forestry.md
      - areas.md
      - survey.md
      - knn.md
      - field-trials.md
      - random-terms.md
      - selection.md
      - counts.md
      - covariance.md
      - bayes.md
      - surface-models.md
      - validation.md
      - comparing.md
      - diagnostics.md
      - large-data.md
      - report.md
      - saving.md
      - command.md
      - warnings.md
      - translation.md
  - Concepts:
      - concepts/models.md
      - concepts/errors.md
      - glossary.md
  - Gallery:
      - gallery.md
  - Reference:
      - models.md
      - Each model:
          - api/OLS.md
          - api/GLS.md
          - api/SLM.md
          - api/GLMM.md
          - api/Kriging.md
          - api/KNN.md
          - api/Learner.md
          - api/GLSElasticNet.md
          - api/BasisElasticNet.md
          - api/GAM.md
          - api/AdditiveModel.md
          - api/EigenFilter.md
          - api/SAR.md
          - api/Calibrated.md
      - api/models.md
      - api/validation.md
      - api/tools.md
      - api/distances.md
      - formulas.md
      - conventions.md
      - benchmarks.md
      - Studies:
          - studies/forestry.md
          - studies/field-trials.md
          - studies/counts.md
          - studies/bayes.md
          - studies/selection.md
          - studies/validation.md
          - studies/p-values.md
      - bibliography.md
      - changelog.md
  - Contributing:
      - code-map.md

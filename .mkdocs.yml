site_name: linmod
use_directory_urls: false
strict: true
exclude_docs: "*.py\n__pycache__"
hooks: [docs/hooks.py]
validation: {anchors: warn, omitted_files: warn}
theme: {name: mkdocs, highlightjs: false, color_mode: auto, navigation_depth: 2}
extra_css: [site.css, code.css]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Guide:
      - guide/fitting.md
      - guide/formulas.md
      - guide/anova.md
      - guide/hypotheses.md
      - guide/means.md
      - guide/experiments.md
      - guide/effects.md
      - guide/prediction.md
      - guide/resampling.md
      - guide/plots.md
      - guide/diagnostics.md
      - guide/collinearity.md
      - guide/estimators.md
      - guide/transformations.md
      - guide/weights.md
      - guide/gls.md
      - guide/mixed.md
      - guide/absorbing.md
      - guide/instruments.md
      - guide/robust.md
      - guide/additive.md
      - guide/selection.md
      - guide/shrinkage.md
      - guide/components.md
      - guide/scikit-learn.md
      - guide/reporting.md
      - guide/many.md
      - guide/scale.md
  - Reference:
      - reference/glossary.md
      - reference/equations.md
      - reference/formulas.md
      - reference/data.md
      - reference/least-squares.md
      - reference/inference.md
      - reference/resampling.md
      - reference/effects.md
      - reference/diagnostics.md
      - reference/plots.md
      - reference/transformations.md
      - reference/gls.md
      - reference/mixed.md
      - reference/absorbing.md
      - reference/instruments.md
      - reference/experiments.md
      - reference/groups.md
      - reference/robust.md
      - reference/additive.md
      - reference/selection.md
      - reference/tables.md
      - reference/saving.md
      - reference/file-format.md
      - reference/scale.md
      - reference/differences.md
      - reference/limits.md
  - From R or statsmodels:
      - from-r.md
      - from-statsmodels.md
  - API:
      - api-least-squares.md
      - api-diagnostics.md
      - api-selection.md
      - api-remedies.md
      - api-other.md
  - Project:
      - performance.md
      - internals.md
      - contributing.md

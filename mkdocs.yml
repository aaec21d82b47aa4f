site_name: hpvjax
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [extra.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}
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
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_", "!^of$"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Guides:
      - guides/simulate.md
      - guides/past.md
      - guides/data.md
      - guides/publishers.md
      - guides/calibrate.md
      - guides/problems.md
      - guides/optimise.md
      - guides/allocate.md
      - guides/uncertainty.md
      - guides/structures.md
      - guides/sensitivity.md
      - guides/economics.md
      - guides/prices.md
      - guides/countries.md
      - guides/country.md
      - guides/levers.md
      - guides/trends.md
      - guides/scale.md
      - guides/own-model.md
  - Models:
      - models/two-sex.md
      - models/three-group.md
      - models/school.md
      - models/adolescent.md
      - models/network.md
      - models/two-site.md
      - models/lifecourse.md
  - Papers:
      - reproduction.md
      - papers/two-sex.md
      - papers/msm.md
      - papers/canada.md
      - papers/ryser.md
      - papers/bogaards.md
  - Reference:
      - scenarios.md
      - results.md
      - methods.md
      - solvers.md
      - other-tools.md
      - performance.md
      - troubleshooting.md
      - changelog.md
      - api.md

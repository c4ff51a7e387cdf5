site_name: jaxot
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - choosing.md
  - costs.md
  - training.md
  - layers.md
  - models.md
  - exact.md
  - plans.md
  - problems.md
  - sorting.md
  - assignment.md
  - gromov.md
  - examples.md
  - migrating.md
  - method.md
  - performance.md
  - accelerators.md
  - scaling.md
  - api.md
  - architecture.md

site_name: jaxcon
site_dir: build/site
theme:
  name: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/constructors.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_", "!^tree_"]
nav:
  - index.md
  - choosing.md
  - Solvers:
      - qp.md
      - cones.md
      - cvxpy.md
      - minimize.md
      - objectives.md
      - completion.md
      - sets.md
      - nonlinear.md
      - structure.md
      - splitting.md
      - training.md
      - recipes.md
  - Topics:
      - batching.md
      - kernels.md
      - accelerators.md
      - scaling.md
      - differentiation.md
      - statuses.md
      - watching.md
      - files.md
      - extending.md
      - migrating.md
  - Reference:
      - api.md
      - glossary.md
      - benchmarks.md
      - architecture.md

site_name: probetrace
theme: readthedocs
strict: true
exclude_docs: "*.py*"
validation: {anchors: warn, omitted_files: warn}
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: {warnings: false}
            filters: ["!^_"]
            extensions: [docs/fence_doctests.py]
nav:
  - Start here: index.md
  - Tutorials: [own-data.md, python.md, loops.md]
  - Guide: [planner.md, targets.md, error-bars.md, solvers.md, lattice.md, scaling.md]
  - Reference: [api.md, configuration.md, file-formats.md]
  - Background: [method.md, benchmarks.md, paper.md, code-map.md]

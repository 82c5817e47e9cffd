site_name: deviopt
site_dir: build/manual
use_directory_urls: false  # so that its links work without a server
strict: true  # a broken link fails the build
validation:
  omitted_files: warn
  unrecognized_links: warn
  absolute_links: warn
  anchors: warn
exclude_docs: |
  site/*.py
  __pycache__/
not_in_nav: /repository/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site/manual.css]
hooks: [docs/site/api.py, docs/site/formulas.py, docs/site/repository.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

nav:
  - Start:
      - index.md
      - tutorial.md
      - scans.md
  - Work in Python:
      - problems.md
      - solvers.md
      - training.md
      - reports.md
      - extending.md
  - Special cases:
      - projectors.md
      - pet.md
      - gpu.md
  - Reference:
      - configuration.md
      - methods.md
      - architecture.md
      - Python API:
          - api/index.md
          - api/solvers.md
          - api/learned.md
          - api/problems.md
          - api/operators.md
          - api/projectors.md
          - api/tomography.md
          - api/training.md
          - api/files.md
  - Appendix:
      - measurements.md

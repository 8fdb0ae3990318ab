site_name: bellmin
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: null
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Solving:
      - problems.md
      - machines.md
      - safety.md
      - economics.md
      - distributions.md
      - discrete-time.md
      - jumps.md
      - maps.md
      - is-my-answer-right.md
      - gallery.md
  - Using the answer:
      - files.md
      - c-law.md
  - Going faster:
      - functions.md
      - choosing-a-method.md
      - gpu.md
      - mpi.md
  - Reference:
      - python.md
      - reference.md
      - problem-files.md
      - command-line.md
      - glossary.md
  - Background:
      - method.md
      - performance.md
      - paper.md
      - paper/results.md
      - contributing.md

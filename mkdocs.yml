site_name: trrbml
site_description: Fast, certified parameter estimation for heat and diffusion models
site_dir: build/site
use_directory_urls: false # The site then also works from a folder, without a server.
theme:
  name: readthedocs
  navigation_depth: 3
extra_css: [site.css]
hooks: [scripts/site_hooks.py]
watch: [README.md, src/trrbml]

nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - installing.md
      - gallery.md
      - examples/README.md
  - Using it:
      - problem-files.md
      - expressions.md
      - nodes.md
      - nonlinear.md
      - histories.md
      - grids.md
      - meshes.md
      - large-meshes.md
      - logs.md
      - command-line.md
      - python.md
      - uncertainty.md
      - budget.md
      - posterior.md
      - pictures.md
      - joint-fits.md
      - many-runs.md
  - Background:
      - reference.md
      - method.md
      - performance.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

site_name: designkit
site_description: State observers with derived gains, proved assumptions and design reports
strict: true

theme:
  name: material
  font: false  # readers fetch nothing from another host
  features: [content.code.copy, navigation.sections, search.highlight, toc.follow]

nav:
  - Home: index.md
  - Getting started: [first-design.md, tutorial.md, gallery.md, from-matlab.md]
  - Guides:
      - models.md
      - nonlinear.md
      - extended-kalman.md
      - constrained.md
      - unknown-input.md
      - simulation.md
      - sweeps.md
      - controllers.md
      - ranges.md
      - schedules.md
      - rounding.md
      - export-c.md
      - logs.md
      - saved-results.md
      - reports.md
  - Reference: [design-file.md, library.md, reference.md]
  - Background: [methods.md, proved.md, performance.md, architecture.md]

not_in_nav: /source/
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site_hooks.py]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false  # many plain-named members are internal, so the reference lists the public ones
            inherited_members: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_heading: true
            show_bases: false
            show_source: false
            show_labels: false
            separate_signature: true
            line_length: 80

site_name: designkit
site_description: State observers with derived gains, proved assumptions and design reports
strict: true

theme:
  name: material
  font: false  # readers fetch nothing from another host
  features: [content.code.copy, navigation.sections, search.highlight, toc.follow]

nav:
  - Home: index.md
  - Start:
      - first-design.md
      - tuning.md
      - tutorial.md
      - gallery.md
      - from-matlab.md
      - glossary.md
  - The plant:
      - models.md
      - delays.md
      - observability.md
      - nonlinear-observability.md
  - Design:
      - pole-placement.md
      - kalman.md
      - nonlinear.md
      - extended-kalman.md
      - unknown-input.md
      - constrained.md
      - controllers.md
      - loops.md
      - features.md
  - Verify:
      - proved.md
      - ranges.md
      - rounding.md
      - simulation.md
      - sweeps.md
      - logs.md
      - fitting.md
  - Deploy:
      - running.md
      - export-c.md
      - schedules.md
  - Review:
      - reports.md
      - formulas.md
      - saved-results.md
  - Reference:
      - commands.md
      - design-file.md
      - expressions.md
      - files.md
      - library.md
      - reference.md
  - Background:
      - performance.md
      - recordings.md
      - architecture.md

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

site_name: gmmjax
site_description: A differentiable engine for the generalized method of moments on JAX
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Quick start: index.md
  - Guide:
      - forms.md
      - moments.md
      - choosing.md
      - time-series.md
      - panels.md
      - inference.md
      - many-fits.md
      - long-runs.md
      - failures.md
      - recipes.md
      - coming-from.md
  - Look-up:
      - formulas.md
      - bibliography.md
      - limits.md
      - saved-format.md
      - performance.md
      - reference.md
      - architecture.md

site_name: Shellflash
site_description: Thermal diffusivity by the flash method, in differentiable JAX
use_directory_urls: false

theme:
  name: material
  font: false  # nothing is fetched
  features: [navigation.sections, content.code.copy, search.highlight, toc.follow]
  palette: {primary: blue grey, accent: deep orange}

extra_css: [site/style.css]
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
            members: false

nav:
  - index.md
  - Three examples:
      - paper.md
      - folder.md
      - camera.md
  - Guides:
      - view.md
      - estimators.md
      - samples.md
      - instrument.md
      - calibration.md
      - uncertainty.md
      - heat.md
      - batches.md
      - own_code.md
      - warnings.md
  - Theory:
      - theory.md
      - accuracy.md
  - Reference:
      - reference.md
      - command.md
      - formats.md
      - upgrading.md
      - architecture.md

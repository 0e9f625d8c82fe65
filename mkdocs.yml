site_name: jaxcred
strict: true
use_directory_urls: false
theme:
  name: mkdocs
  highlightjs: false
exclude_docs: _reference.py
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members: false
            show_signature: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/_reference.py]
nav:
  - Tutorial: index.md
  - Choosing: choosing.md
  - Models:
      - Dynamic loss models: loss.md
      - Calibration and hedging: calibration.md
      - CDS and indices: desk.md
      - Discount curves: curves.md
      - Copulas: copulas.md
      - Credit options: options.md
      - Counterparty risk: counterparty.md
      - Contagion: contagion.md
      - Large pools: large-pool.md
      - Short rates: short-rates.md
  - Risk on a book: risk.md
  - Gradients: gradients.md
  - Files and commands: files.md
  - Tables: tables.md
  - Speed: performance.md
  - Scale: scale.md
  - API: api.md
  - Glossary: glossary.md
  - Upgrading: upgrading.md
  - Architecture: architecture.md

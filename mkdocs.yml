site_name: pifon
use_directory_urls: false # so that site/index.html opens from the disk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network
hooks: [docs/linked_files.py]
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - Install: index.md
      - Tutorial: tutorial.md
  - How to:
      - Map your own scan: first-scan.md
      - Read a report: report.md
      - Check a scanner with saline: saline.md
      - Use a receive array: coils.md
      - Map the body: body.md
      - Use several transmit channels: channels.md
      - Compare regions and visits: comparing.md
      - Run a study in BIDS: bids.md
      - Simulate a phantom: phantoms.md
      - Run sweeps: sweeps.md
      - Extend pifon: extending.md
  - Methods:
      - Variants and their accuracy: variants.md
      - The solved field: solved.md
      - The networks: method.md
      - Uncertainty: uncertainty.md
      - Accuracy on phantoms: results.md
      - Speed: speed.md
  - Reference:
      - Files and commands: files.md
      - Warnings: warnings.md
      - Python interface: api.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - References: references.md

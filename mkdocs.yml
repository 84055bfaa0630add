site_name: tdenet
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [manual/hooks.py]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            show_if_no_docstring: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Tutorial: tutorial.md
  - Using it:
      - inputs.md
      - delay.md
      - localization.md
      - tracking.md
      - sync.md
      - devices.md
      - geometry.md
      - binaural.md
      - harmonics.md
      - identification.md
      - spatial.md
      - faces.md
  - Building on it:
      - training.md
      - recipe-keys.md
      - clusters.md
      - evaluation.md
      - export.md
      - extending.md
      - examples.md
      - paper.md
  - Reference:
      - results.md
      - model-card.md
      - zoo.md
      - glossary.md
      - architecture.md
      - contributing.md
      - Licence: licence.md
  - API:
      - api/tdenet.md
      - api/tdenet.estimators.md
      - api/tdenet.estimators.encoders.md
      - api/tdenet.heads.md
      - api/tdenet.ops.md
      - api/tdenet.training.md
      - api/tdenet.training.losses.md
      - api/tdenet.binaural.md
      - api/tdenet.harmonics.md
extra_css: [tables.css]

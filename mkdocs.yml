site_name: geofuse
site_description: Sharper satellite images that stay true
use_directory_urls: false  # so that the built site can be read from disk
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site

nav:
  - index.md
  - recipes.md
  - choosing.md
  - Using it:
      - sensors.md
      - methods.md
      - superres.md
      - scores.md
      - outputs.md
      - batch.md
      - clusters.md
      - python.md
      - qgis.md
      - plugins.md
  - Reference:
      - reference.md
      - commands.md
      - api.md
      - files.md
  - Background:
      - benchmarks.md
      - internals/theses.md
      - internals/architecture.md
      - contributing.md

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - attr_list
  - mkdocs-click

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}  # several parameters may share a line
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false

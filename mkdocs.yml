site_name: fbhf-obstacle
site_description: An obstacle-problem solver for DOLFINx
use_directory_urls: false  # so that the site also opens from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Start:
      - index.md
      - installation.md
      - tutorial.md
      - gallery.md
  - Using it:
      - problem-file.md
      - meshes.md
      - commands.md
      - accuracy.md
      - time.md
      - sweeps.md
      - python.md
      - own-forms.md
  - How it works:
      - method.md
      - error-bound.md
      - performance.md
      - architecture.md
  - The paper as a library:
      - fbhf-core.md
      - fbhf-applications.md
  - Reference:
      - reference.md
      - reference-core.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

site_name: shsodm-garage
strict: true
theme: readthedocs
validation: {anchors: warn, unrecognized_links: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, heading_level: 3}
nav:
  - index.md
  - Guide:
      - guide/install.md
      - guide/choosing.md
      - guide/commands.md
      - guide/python.md
      - guide/tasks.md
      - guide/policies.md
      - guide/own-method.md
      - guide/reports.md
      - guide/recipes.md
      - guide/optimiser.md
  - Reference:
      - reference/api.md
      - reference/settings.md
      - reference/run-folders.md
      - reference/tasks.md
      - reference/reports.md
      - reference/optimiser.md
  - Method:
      - method/paper.md
      - method/critic.md
      - method/optimiser.md
      - method/theory.md
  - results.md

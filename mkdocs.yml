site_name: bp-gym
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/home.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            members_order: alphabetical
nav:
  - index.md
  - Guides:
      - tutorial.md
      - glossary.md
      - gnn.md
      - agents.md
      - training.md
      - evaluation.md
      - explain.md
      - uncertainty.md
      - wired.md
      - signalling.md
      - local.md
      - ideas.md
      - nodes.md
      - networks.md
  - Reference:
      - environments.md
      - leaderboard.md
      - paper.md
      - model.md
      - speed.md
      - formats.md
      - architecture.md
      - api.md
      - CHANGELOG.md

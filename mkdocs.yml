site_name: ilmgym
site_description: Electricity markets for reinforcement learning, with the optimum of every decision
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/pages.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.snippets: {check_paths: true}
nav:
  - Quick start: index.md
  - Use:
      - training.md
      - evaluation.md
      - shield.md
      - environments.md
      - own-data.md
      - files.md
      - plugins.md
      - self-play.md
      - study.md
      - clusters.md
      - other-libraries.md
  - Environments: []  # a page for each, made by docs/tools/pages.py
  - Markets:
      - reserve.md
      - contracts.md
      - congestion.md
      - peak.md
      - il-auction.md
      - reactive.md
      - facts.md
      - portfolio.md
      - plant.md
  - Physics:
      - networks.md
      - network-files.md
      - checks.md
      - transient-stability.md
      - ac-optimisation.md
  - Evidence:
      - benchmarks.md
      - papers.md
  - glossary.md
  - architecture.md

site_name: safe-shield
site_description: Safety shields for reinforcement learning
strict: true
hooks: [docs/tools/hooks.py]
watch: [README.md]
exclude_docs: /tools/
not_in_nav: /examples/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site asks nothing of the network: no web fonts, formulas as MathML, and a search that works from files.
theme:
  name: material
  font: false
  icon:
    logo: material/shield-check
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
extra_css: [assets/site.css]
extra:
  polyfills: [assets/iframe-worker.js]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Start:
      - Overview: index.md
      - install.md
      - first-agent.md
      - concepts.md
      - choosing.md
      - comparison.md
      - glossary.md
  - Guides:
      - Build a shield:
          - lookahead.md
          - reachability.md
          - own-environment.md
          - real-plants.md
          - discrete-actions.md
      - Use it:
          - wrappers.md
          - vector-environments.md
          - training.md
          - sweeps.md
          - evaluating.md
      - Study it:
          - analysis.md
          - certificates.md
      - troubleshooting.md
  - Theory:
      - guarantees.md
      - theory.md
      - paper.md
  - Reference:
      - Python:
          - api.md
          - api/shields.md
          - api/wrappers.md
          - api/envs.md
          - api/agents.md
          - api/analysis.md
          - api/sos.md
          - api/filters.md
          - api/errors.md
      - Commands and formats:
          - commands.md
          - config.md
          - formulas.md
          - info.md
          - files.md
          - bundled-configs.md
      - Benchmarks:
          - benchmarks-safety.md
          - benchmarks-training.md
          - performance.md
          - benchmarks-tools.md
      - architecture.md

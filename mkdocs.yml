site_name: jlrp
site_description: Johnson-Lindenstrauss random projections in JAX
site_dir: out/site
use_directory_urls: false
strict: true
hooks:
  - docs/hooks.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # it would be fetched from the network
  features:
    - navigation.sections
    - navigation.footer
    - content.code.copy
    - search.highlight
extra_css:
  - site.css

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

plugins:
  - search:
      separator: '[\s\-.,:;=()\[\]"`/]+'  # so that min_dim finds jlrp.min_dim(n, eps)
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            members_order: alphabetical
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/1_choosing_k.md
      - tutorials/2_the_papers_experiment.md
      - tutorials/3_shrinking_your_model.md
      - tutorials/4_your_own_map.md
      - tutorials/5_sketching_gradients.md
      - tutorials/6_sketching_rows.md
      - tutorials/7_codes.md
  - Guides:
      - families.md
      - experiments.md
      - networks.md
      - codes.md
      - command-line.md
      - accelerators.md
  - Reference:
      - interface.md
      - API reference:
          - Overview: api.md
          - jlrp: api/jlrp.md
          - jlrp.baselines: api/jlrp.baselines.md
          - jlrp.bounds: api/jlrp.bounds.md
          - jlrp.bounds.inequalities: api/jlrp.bounds.inequalities.md
          - jlrp.bounds.subgaussian: api/jlrp.bounds.subgaussian.md
          - jlrp.codes: api/jlrp.codes.md
          - jlrp.network: api/jlrp.network.md
          - jlrp.sweep: api/jlrp.sweep.md
          - jlrp.runs: api/jlrp.runs.md
          - jlrp.figures: api/jlrp.figures.md
          - jlrp.data: api/jlrp.data.md
          - jlrp.neighbors: api/jlrp.neighbors.md
          - jlrp.sklearn: api/jlrp.sklearn.md
      - data.md
      - formats.md
      - benchmarks.md
  - Mathematics:
      - proofs.md
      - fast-proofs.md
      - statements.md
      - errata.md
  - Contributing: architecture.md

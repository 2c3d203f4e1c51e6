root: README
subtrees:
  - caption: Tutorials
    entries:
      - glob: notebooks/*
  - caption: Guides
    entries:
      - file: docs/families
      - file: docs/experiments
      - file: docs/networks
      - file: docs/codes
      - file: docs/command-line
      - file: docs/accelerators
  - caption: Measurements
    entries:
      - file: docs/results
      - file: docs/benchmarks
  - caption: Reference
    entries:
      - file: docs/interface
      - file: docs/api
        entries:
          - glob: out/api/*
      - file: docs/data
      - file: docs/formats
  - caption: Mathematics
    entries:
      - file: docs/proofs
      - file: docs/fast-proofs
      - file: docs/statements
      - file: docs/errata
  - caption: For contributors
    entries:
      - file: docs/architecture

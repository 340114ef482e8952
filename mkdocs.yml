site_name: torchbf
site_description: Hybrid analog/digital beamforming for mmWave MIMO-OFDM in PyTorch
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
extra_css: [site.css]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn, absolute_links: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [admonition, tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true, toc_depth: 2}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:PlainReferences]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_[^_]", "!^__getattr__$"]
            heading_level: 2
            inherited_members: false
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/one-link.md
      - tutorials/own-channels.md
      - tutorials/own-network.md
      - tutorials/teach.md
      - tutorials/own-objective.md
      - tutorials/paper-figures.md
  - Solving:
      - model.md
      - solvers.md
      - multi-user.md
      - architectures.md
      - pilots.md
      - objectives.md
      - robustness.md
  - Channels:
      - channels.md
      - ray-tracing.md
      - matlab.md
      - sionna.md
  - Comparing and training:
      - experiments.md
      - training.md
      - teaching.md
      - learned-baselines.md
  - Results:
      - paper.md
      - performance.md
      - gpu.md
      - compile.md
  - Reference:
      - api.md
      - reference/torchbf.md
      - reference/functional.md
      - reference/networks.md
      - reference/pilots.md
      - reference/channels.md
      - reference/training.md
      - files.md
      - extending.md

site_name: mfgp_torch
site_description: Multi-fidelity Gaussian processes as GPyTorch kernels and BoTorch models
site_dir: output/site
# The site opens from local files, and fetches nothing.
use_directory_urls: false
exclude_docs: |
  tools/*.py
  __pycache__/
hooks: [docs/tools/pages.py]
extra_css: [tools/site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
            docstring_section_style: list

nav:
  - Start:
      - index.md
      - getting-started.md
      - study.md
      - guides/field.md
      - migrating.md
  - Tasks:
      - Bring data: [tables.md, solver-data.md, ensembles.md, fields.md]
      - Fit a model:
          - cokriging.md
          - learned-forms.md
          - continuous.md
          - fusion.md
          - large-samples.md
          - physics-informed.md
          - pde.md
      - Use it: [validation.md, design.md, answers.md, botorch.md, saving.md, pitfalls.md]
  - Tutorials:
      - tutorials/demo.md
      - tutorials/physics_informed.md
      - tutorials/bifidelity.md
      - tutorials/large_samples.md
      - tutorials/fusion.md
      - tutorials/pde.md
      - tutorials/botorch_loop.md
      - tutorials/training_script.md
  - API:
      - api.md
      - reference/models.md
      - reference/members.md
      - reference/validation.md
      - reference/ensembles.md
      - reference/design.md
      - reference/analysis.md
      - reference/pde.md
      - reference/plots.md
      - reference/blocks.md
      - reference/files.md
  - Appendix:
      - benchmarks.md
      - reproductions.md
      - references.md
  - Contributing:
      - contributing.md
      - architecture.md

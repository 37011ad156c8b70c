site_name: torchda
site_description: State and parameter estimation for dynamical systems, in PyTorch
strict: true
use_directory_urls: false  # So that links work in a site that is opened from the disk.
hooks: [scripts/site_hooks.py]
extra_css: [site.css]
not_in_nav: /files/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Otherwise it is fetched from the network.
  icon: {logo: material/chart-bell-curve}
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: indigo}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: indigo}

extra:
  generator: false
  polyfills: [assets/iframe-worker.js]  # Written by the hooks. Without it, `offline` loads one from the network.

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - Install: install.md
  - Pose a problem:
      - Your first fit: fitting.md
      - Models and sensors: your_model.md
      - Recipes: recipes.md
      - Populations: populations.md
      - Random maps: random.md
      - Live use: live.md
      - Grids and moving sensors: space.md
      - Members in and out: members.md
      - Verification: verification.md
      - Simulators: simulators.md
      - PEtab and SBML: petab.md
  - Choose a method:
      - The best fit: optimize.md
      - The exact sampler: sampler.md
      - Filters: filters.md
      - Neural filters: neural.md
      - Learning the dynamics: learning.md
      - Run a comparison: comparing.md
      - Sweeps, clusters and GPUs: clusters.md
  - Add a method:
      - A filter, stepper or model: extending.md
      - Architecture: architecture.md
  - Look up:
      - Glossary: glossary.md
      - Tables: tables.md
      - Configuration: configuration.md
      - Results: results.md
      - Interruptions and faults: robustness.md
      - Integrators: forecasts.md
      - The compiled cycle: compiled_cycle.md
      - Python reference:
          - What is public: reference.md
          - torchda: reference/torchda.md
          - torchda.filters: reference/torchda.filters.md
          - torchda.noise: reference/torchda.noise.md
          - torchda.extend: reference/torchda.extend.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The five papers: papers.md

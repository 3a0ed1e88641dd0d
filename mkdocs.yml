site_name: torchgrf
site_description: Gaussian random fields for large data, as PyTorch modules
use_directory_urls: false  # The site then works from a folder, without a server.
exclude_docs: tools/
watch: [README.md, CONTRIBUTING.md, torchgrf]
hooks: [docs/tools/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The reader's own fonts, so that nothing is downloaded.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

markdown_extensions:
  - admonition
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/tools/docstrings.py]
            inherited_members: true
            filters: ["!.*"]  # Only the members that a page lists are public.
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/table.md
      - tutorials/map.md
      - tutorials/forecast.md
      - tutorials/tasks.md
      - tutorials/head.md
      - tutorials/mixed.md
      - tutorials/survey.md
      - recipes.md
      - examples.md
      - glossary.md
  - Models:
      - auto.md
      - models.md
      - tables.md
      - groups.md
      - multi-output.md
      - tasks.md
      - likelihoods.md
      - head.md
  - Using a model:
      - fitting.md
      - validation.md
      - inference.md
      - scaling.md
      - saving.md
      - troubleshooting.md
  - Methods:
      - choosing.md
      - exact.md
      - vecchia.md
      - em-vecchia.md
      - composite.md
      - sps.md
      - fixed-rank.md
  - With other tools:
      - lightning.md
      - gpytorch.md
      - integrations.md
      - command-line.md
  - Reference:
      - api.md
      - reference/models.md
      - reference/methods.md
      - reference/fitting.md
      - reference/results.md
      - reference/plots.md
      - reference/integrations.md
      - reference/utilities.md
  - The project:
      - benchmarks.md
      - papers.md
      - contributing.md
      - development.md

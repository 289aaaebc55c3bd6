# The settings of Zensical, which reads this format: python -m zensical build --strict
site_name: jaxcopy
site_description: Neutral copying on networks, in JAX

nav:
  - Home: index.md
  - Start:
      - A voter model: tutorial-voter.md
      - N_e and F_ST: tutorial-demes.md
      - Batches and derivatives: tutorial-jax.md
      - model.md
      - glossary.md
  - Manual:
      - jaxcopy solve: command-line.md
      - files.md
      - methods.md
      - diversity.md
      - genealogies.md
      - selection.md
      - derivatives.md
      - ensembles.md
      - estimates.md
      - history.md
      - fitting.md
      - simulation.md
      - errors.md
      - reference.md
  - Results:
      - paper.md
      - open-questions.md
      - performance.md
  - Inside:
      - how-it-works.md
      - development.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - docs.mathml:MathML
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
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, warn_missing_types: false}
            extensions: [docs/docstring_examples.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

site_name: bayes-fmmr
site_description: Biomarkers of drug response, with uncertainty
strict: true
use_directory_urls: false
hooks: [docs/site_hooks.py]
watch: [README.md, CHANGELOG.md, bayes_fmmr]

# Paths are from the repository's root, which the site mirrors: see docs/site_hooks.py.
nav:
  - Home: README.md
  - Worked guide: docs/guide.md
  - Using it:
      - Reading your data: docs/input.md
      - Plates and doses: docs/plates.md
      - CRISPR screens: docs/gene-screens.md
      - Patients and batches: docs/batches.md
      - The command line: docs/command-line.md
      - The model: docs/model.md
      - Gated clusters: docs/gates.md
      - Reading results: docs/results.md
      - Cancer types: docs/cancer-types.md
      - Reports and figures: docs/reports.md
      - Whole screens: docs/screens.md
      - Combinations and resistance: docs/combinations.md
      - New samples: docs/new-samples.md
      - A new compound: docs/new-compound.md
      - The MAP: docs/map.md
      - What each output holds: docs/outputs.md
  - Examples:
      - Reports: reports/README.md
      - Notebooks: notebooks/README.md
      - Model files: models/README.md
  - Evidence:
      - Benchmarks: docs/benchmarks.md
      - The paper's methods: docs/paper.md
      - The paper's simulation: reports/paper-study/README.md
  - Reference:
      - API at a glance: docs/api.md
      - API reference: docs/reference.md
      - Changelog: CHANGELOG.md
  - Inside:
      - Architecture: docs/architecture.md
      - The engines: docs/engines.md
      - The EM: docs/em.md

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another host
extra_css: [docs/site.css, code.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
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

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

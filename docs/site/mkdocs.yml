# For Zensical. `make docs` runs it in build/, on a copy of the README, docs/ and examples/.
site_name: DCC
docs_dir: manual
site_dir: site
use_directory_urls: false # so that the pages also open from disk

nav:
  - Home: README.md
  - docs/tutorial.md
  - docs/method.md
  - docs/problems.md
  - docs/learners.md
  - docs/admission.md
  - docs/runs.md
  - docs/fleets.md
  - docs/charging.md
  - docs/comparing.md
  - docs/results.md
  - docs/performance.md
  - docs/settings.md
  - docs/architecture.md
  - API reference:
      - api/dcc.md
      - api/dcc.envs.md
      - api/dcc.learners.md
      - api/dcc.callbacks.md
      - api/dcc.exact.md
      - api/dcc.joint.md
      - api/dcc.report.md

theme:
  font: false # no request leaves the site
  features: [content.code.copy, navigation.footer]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [unpacked]
          options:
            allow_inspection: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

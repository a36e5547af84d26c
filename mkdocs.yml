# Run `make docs`, which gathers the pages in build/manual and writes the site to build/site.
site_name: mktbayes
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
extra_css: [docs/site.css]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - README.md
  - docs/install.md
  - Tutorials:
      - docs/tutorials/revenue.md
      - docs/tutorials/prices.md
      - docs/tutorials/rollout.md
      - docs/tutorials/advertising.md
      - docs/tutorials/budget.md
      - docs/tutorials/own_data.md
  - Models:
      - docs/tobit.md
      - docs/revenue.md
      - docs/changepoint.md
      - docs/error_correction.md
      - docs/prices.md
      - docs/strategic.md
      - docs/hac.md
      - docs/supply.md
      - docs/evidence.md
      - docs/notation.md
  - Running them:
      - docs/data.md
      - docs/sampling.md
      - docs/checks.md
      - docs/clusters.md
      - docs/formats.md
      - docs/embedding.md
      - docs/kernels.md
  - Evidence of quality:
      - docs/validation.md
      - docs/studies.md
      - docs/benchmarks.md
  - docs/api.md
  - CONTRIBUTING.md
  - CHANGELOG.md

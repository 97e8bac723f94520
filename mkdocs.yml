site_name: mvarray
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [mvarray, README.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]
extra:
  generator: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search:
      separator: '[\s\-,:()"`/]+|\.(?!\d)'  # so that "kmeans" finds "mvarray.kmeans"
  - autorefs:
      link_titles: false
  - mkdocstrings:
      enable_inventory: false  # it would list the private modules
      handlers:
        python:
          paths: [., backends]
          options:
            extensions: [dataclasses, docs/public_names.py]  # the second undoes part of the first
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - A million embeddings: embeddings.md
  - A survey with gaps: survey.md
  - From other libraries: switching.md
  - Rules of every call: conventions.md
  - missing-values.md
  - Clustering:
      - kmeans.md
      - mixtures.md
      - hierarchical.md
      - distances.md
      - partitions.md
  - Covariance and decompositions:
      - summaries.md
      - eigh.md
      - pca.md
      - factor-analysis.md
      - ordinal.md
  - Data and output:
      - files.md
      - large-data.md
      - saving.md
      - tables.md
      - plots.md
      - command-line.md
  - Reference:
      - api.md
      - k-means: reference/kmeans.md
      - Mixtures: reference/mixtures.md
      - Hierarchical clustering: reference/hierarchical.md
      - Distances: reference/distances.md
      - Scores and choosing k: reference/partitions.md
      - Summaries and eigh: reference/summaries.md
      - PCA: reference/pca.md
      - Factor analysis: reference/factor-analysis.md
      - Plots: reference/plots.md
      - Settings and files: reference/settings-and-files.md
  - The project:
      - backends.md
      - doctor.md
      - benchmarks.md
      - differences.md
      - architecture.md
      - contributing.md

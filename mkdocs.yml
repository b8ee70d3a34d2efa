site_name: ecogscale
site_description: Whole-brain analyses of large intracranial EEG cohorts
strict: true
use_directory_urls: false  # so that the pages can be opened as files
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks:
  - tests/manual/api.py
markdown_extensions:
  - def_list
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Welcome: index.md
  - Tutorial: tutorial.md
  - Recordings:
      - data.md
      - channels.md
      - archives.md
      - formats.md
      - quality.md
      - preprocessing.md
  - Analyses:
      - activity.md
      - rest.md
      - supereeg.md
      - networks.md
      - stimulation.md
      - evoked-network.md
      - sources.md
  - Your own questions:
      - building-blocks.md
      - patients.md
      - own-analysis.md
      - recipes.md
  - Studies:
      - configuration.md
      - reports.md
      - export.md
      - clusters.md
      - upgrading.md
  - Evidence:
      - calibration.md
      - benchmarks.md
  - Reference:
      - api.md
      - Functions:
          - reference/es.md
          - reference/es.features.md
          - reference/es.stats.md
          - reference/es.quality.md
          - reference/es.activity.md
          - reference/es.rest.md
          - reference/es.supereeg.md
          - reference/es.networks.md
          - reference/es.stimulation.md
          - reference/es.evoked_network.md
          - reference/es.sources.md
          - reference/es.preprocess.md
          - reference/es.anatomy.md
          - reference/es.simulate.md
          - reference/es.plot.md
          - reference/es.pipeline.md
      - options.md
      - store.md
      - architecture.md

site_name: jaxseir
site_description: Seasonal epidemic models with periodic vaccination
strict: true
use_directory_urls: false  # The built site also opens from a folder, with no server.

theme:
  name: mkdocs
  highlightjs: false  # It would be fetched from the network.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - glossary.md
  - Questions:
      - questions/elimination.md
      - questions/interval.md
      - questions/timing.md
      - questions/supply.md
      - questions/programme.md
      - questions/places.md
      - questions/outbreak.md
      - questions/cases.md
      - questions/chaos.md
      - questions/model.md
      - questions/xppaut.md
      - questions/network.md
      - questions/own.md
  - Reference:
      - reference/scenarios.md
      - reference/models.md
      - reference/programmes.md
      - reference/places.md
      - reference/case-files.md
      - reference/combinations.md
      - reference/commands.md
      - reference/simulate.md
      - reference/thresholds.md
      - reference/sweep.md
      - reference/orbits.md
      - reference/fit.md
      - reference/uncertainty.md
      - reference/design.md
      - reference/compare.md
      - reference/risk.md
      - reference/library.md
      - reference/api.md
      - reference/devices.md
      - reference/troubleshooting.md
  - Methods:
      - Dynamics: methods/dynamics.md
      - Chance: methods/chance.md
      - Fitting: methods/fitting.md
      - Design: methods/design.md
      - methods/literature.md
      - performance.md
      - studies.md
      - architecture.md

site_name: hhcore
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [tools/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
validation: {anchors: warn, omitted_files: warn}
nav:
  - Home: index.md
  - Tutorial:
      - tutorial/membrane.md
      - tutorial/clamp.md
      - tutorial/sweep.md
      - tutorial/shape.md
      - tutorial/published.md
      - tutorial/network.md
      - tutorial/fit.md
      - tutorial/population.md
      - tutorial/field.md
      - tutorial/recruitment.md
      - tutorial/noise.md
      - tutorial/learning.md
  - Describe: [models.md, units.md, channels.md, mechanisms.md, channel-noise.md, cells.md, inputs.md, stimulation.md, networks.md]
  - Run and analyse: [running.md, sweeps.md, probes.md, gpu.md, linear.md, features.md, fitting.md, gradients.md, network-gradients.md, frameworks.md, embedding.md]
  - Files: [files.md, morphologies.md, neuroml.md, neuron.md, nmodl.md, recordings.md, text-files.md]
  - Methods: [numerics.md, adaptive.md, linear-methods.md, performance.md]
  - Interface: [interface.md, docstrings.md]
  - Develop: [architecture.md, building.md]

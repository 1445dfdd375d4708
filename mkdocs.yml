site_name: jaxprecode
strict: true
theme: readthedocs
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - tutorial.md
  - How to:
      [guide.md, files.md, adaptation.md, slots.md, shaping.md, pilots.md, studies.md, links.md, learning.md,
       objectives.md, scaling.md]
  - Explanations: [method.md, maths.md, accuracy.md, receivers.md, results.md, benchmarks.md]
  - Reference: [reference.md, formats.md, api.md, glossary.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_source: false, separate_signature: true, merge_init_into_class: true, heading_level: 2}

site_name: jaxprecode
strict: true
theme: readthedocs
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - guide.md
  - shaping.md
  - multilevel.md
  - adaptation.md
  - slots.md
  - files.md
  - studies.md
  - maths.md
  - results.md
  - benchmarks.md
  - reference.md
  - api.md
  - glossary.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_source: false, separate_signature: true, merge_init_into_class: true, heading_level: 2}

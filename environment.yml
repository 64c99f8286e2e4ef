# The Python that the GUI's Python Processor needs. In the checkout:
#     conda env create -f environment.yml
name: oe-replay
channels:
  - conda-forge
dependencies:
  - python=3.10
  - pip
  - pip:
      - .[formats,monitor]

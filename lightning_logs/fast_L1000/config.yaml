ensemble:
  kind: ring
  size: 1000
  sigma: 0.1
  seed: 0
target: inverse
seed: 0
device: auto
probes:
  count: 16
  start: colouring
  cell:
  - 125
  align: false
labels:
  estimator: auto
  vectors: 800
  seed: 0
pool:
  size: 500
  dense: false
  memory_gb: 1.0
training:
  updates: 300
  batch: 16
  centred: true
  symmetries: true
  images: 16
  line_search: 100
  precision: double
  keep_best: true
  checkpoint_seconds: 5.0
  fused: true
optimizer:
  kind: GaussNewton
  lr: 1
  damping: 0.01
schedule:
  kind: cosine
solver:
  method: lu
  jacobi: false
holdout:
  validation: 200
  calibration: 500
  test: 500
  order: auto

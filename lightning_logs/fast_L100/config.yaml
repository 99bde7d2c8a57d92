ensemble:
  kind: ring
  size: 100
  sigma: 0.1
  seed: 0
target: inverse
seed: 0
device: auto
probes:
  count: 8
  start: colouring
  cell:
  - 50
  align: false
labels:
  estimator: auto
  vectors: 800
  seed: 0
pool:
  size: 2000
  memory_gb: 1.0
training:
  updates: 800
  batch: 64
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
  damping: 0.003
schedule:
  kind: cosine
solver:
  method: auto
  jacobi: false
holdout:
  validation: 200
  calibration: 500
  test: 1000
  order: auto

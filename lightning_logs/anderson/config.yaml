ensemble:
  kind: anderson
  shape:
  - 16
  - 16
  disorder: 4.0
  energy: -4.0
  broadening: 0.5
  seed: 0
target: inverse
seed: 0
device: auto
probes:
  count: 16
  start: unit
  cell:
  - 8
  - 8
  align: false
labels:
  estimator: auto
  vectors: 800
  seed: 0
pool:
  size: 1500
  memory_gb: 1.0
training:
  updates: 1200
  batch: 32
  centred: true
  symmetries: true
  images: 8
  line_search: 100
  precision: single
  keep_best: true
  checkpoint_seconds: 5.0
  fused: true
optimizer:
  kind: GaussNewton
  lr: 1
  damping: 0.03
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

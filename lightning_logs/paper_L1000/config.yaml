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
  start: normal
  align: false
labels:
  estimator: hutchinson
  vectors: 1600
  seed: 0
pool:
  size: 100000
  memory_gb: 1.0
training:
  updates: 5000000
  batch: 1
  centred: false
  symmetries: false
  images: 1
  line_search: 100
  precision: double
  keep_best: false
  checkpoint_seconds: 5.0
  fused: true
optimizer:
  kind: SGD
  momentum: 0.8
schedule:
  kind: inverse_time
  alpha: 1.0e-05
solver:
  method: lu
  jacobi: false
holdout:
  calibration: 2000
  test: 2000
  order: auto

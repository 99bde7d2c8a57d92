ensemble:
  kind: diffusion
  shape:
  - 16
  - 16
  mass: 0.1
  sigma: 0.5
  seed: 0
target: inverse
seed: 0
device: auto
probes:
  count: 16
  start: colouring
  align: false
walks:
  order: 12
  probes: true
  colours: 0
  degree: 16
  solve: true
  horizon: 0
labels:
  estimator: auto
  vectors: 800
  seed: 0
pool:
  size: 1000
  memory_gb: 1.0
training:
  updates: 300
  batch: 128
  centred: true
  symmetries: true
  images: 8
  line_search: 100
  precision: double
  keep_best: true
  checkpoint_seconds: 5.0
  fused: true
optimizer:
  kind: GaussNewton
  lr: 0.5
  damping: 0.03
schedule:
  kind: cosine
solver:
  method: lu
  jacobi: false
holdout:
  validation: 100
  calibration: 1000
  test: 500
  order: auto

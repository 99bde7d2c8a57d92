# The fast recipe on the paper's larger matrices.
ensemble: {kind: ring, size: 1000}
probes: {count: 16, start: colouring, cell: [125]}
labels: {estimator: auto}
pool: {size: 500, dense: false}
training: {updates: 300, batch: 16, centred: true, symmetries: true, images: 16, keep_best: true}
optimizer: {kind: GaussNewton, lr: 1, damping: 0.01}
schedule: {kind: cosine}
solver: {method: lu}
holdout: {validation: 200, calibration: 500, test: 500}

# The fast recipe on the paper's matrices.
ensemble: {kind: ring, size: 100}
probes: {count: 8, start: colouring, cell: [50]}
labels: {estimator: auto}
pool: {size: 2000}
training: {updates: 800, batch: 64, centred: true, symmetries: true, images: 16, keep_best: true}
optimizer: {kind: GaussNewton, lr: 1, damping: 0.003}
schedule: {kind: cosine}
holdout: {validation: 200, calibration: 500, test: 1000}

# The Anderson model in two dimensions. The density of states is -Im(trace) / (pi L).
ensemble: {kind: anderson, shape: [16, 16], disorder: 4, energy: -1, broadening: 0.5}
probes: {count: 16, start: colouring, cell: [8, 8]}
labels: {estimator: auto}
pool: {size: 400}
training: {updates: 200, batch: 64, centred: true, symmetries: true, images: 8, keep_best: true}
optimizer: {kind: GaussNewton, lr: 1, damping: 0.03}
schedule: {kind: cosine}
solver: {method: lu}
holdout: {validation: 100, calibration: 500, test: 500}

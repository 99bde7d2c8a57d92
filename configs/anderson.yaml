# The Anderson model in two dimensions, at the band's edge. The density of states is -Im(trace) / (pi L).
ensemble: {kind: anderson, shape: [16, 16], disorder: 4, energy: -4, broadening: 0.5}
probes: {count: 16, start: unit, cell: [8, 8]}
labels: {estimator: auto}
pool: {size: 1500}
training: {updates: 1200, batch: 32, centred: true, symmetries: true, images: 8, keep_best: true, precision: single}
optimizer: {kind: GaussNewton, lr: 1, damping: 0.03}
schedule: {kind: cosine}
solver: {method: lu}
holdout: {validation: 200, calibration: 500, test: 500}

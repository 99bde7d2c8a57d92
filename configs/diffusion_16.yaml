# Diffusion through a random medium. The probes repeat a cell, so they can be tiled over larger lattices.
ensemble: {kind: diffusion, shape: [16, 16]}
probes: {count: 16, start: colouring, cell: [8, 8]}
labels: {estimator: auto}
pool: {size: 400}
training: {updates: 400, batch: 64, centred: true, symmetries: true, images: 8, keep_best: true}
optimizer: {kind: GaussNewton, lr: 1, damping: 0.03}
schedule: {kind: cosine}
solver: {method: lu}
holdout: {validation: 100, calibration: 500, test: 500}

# The ensemble of diffusion_16.yaml. Closed walks take the short range, and the probes learn what is left.
ensemble: {kind: diffusion, shape: [16, 16]}
probes: {count: 16, start: colouring}
walks: {order: 12, degree: 16}
labels: {estimator: auto}
pool: {size: 1000}
training: {updates: 300, batch: 128, centred: true, symmetries: true, images: 8, keep_best: true}
optimizer: {kind: GaussNewton, lr: 0.5, damping: 0.03}
schedule: {kind: cosine}
solver: {method: lu}
holdout: {validation: 100, calibration: 1000, test: 500}

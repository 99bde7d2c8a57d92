# Quenched SU(3) fields, generated as needed. For your own, use kind: gauge_files, as schwinger.yaml does.
ensemble: {kind: quenched, shape: [4, 4, 4, 4], beta: 6.0, fields: 440, kappa: 0.13}
probes: {count: 12, start: colouring}
labels: {estimator: auto}
pool: {memory_gb: 3}
training: {updates: 16000, batch: 6, centred: true, symmetries: true, images: 8, keep_best: true, precision: single}
optimizer: {kind: Adam, lr: 0.02}
schedule: {kind: cosine}
solver: {rtol: 1e-5}
holdout: {validation: 40, calibration: 80, test: 80}

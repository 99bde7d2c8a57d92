# Table 1 of Yoon, arXiv:1606.05560, at L = 1000.
ensemble: {kind: ring, size: 1000}
probes: {count: 16, start: normal}
labels: {estimator: hutchinson, vectors: 1600}
pool: {size: 1e5}
training: {updates: 5e6, line_search: 100}
optimizer: {kind: SGD, momentum: 0.8}
schedule: {kind: inverse_time, alpha: 1e-5}
solver: {method: lu}
holdout: {calibration: 2000, test: 2000}

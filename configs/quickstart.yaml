# The paper's recipe on the paper's matrices, shortened to about a minute.
ensemble: {kind: ring, size: 100}
probes: {count: 8, start: normal}
labels: {estimator: hutchinson, vectors: 800}
pool: {size: 1e4}
training: {updates: 5e5}
optimizer: {kind: SGD, momentum: 0.8}
schedule: {kind: inverse_time, alpha: 1e-5}
solver: {method: bicgstab}

# Two-dimensional U(1) fields: link angles of shape (N, 2, X, T) in .npy files, named with --data.
ensemble: {kind: gauge_files, kappa: 0.276}
probes: {count: 16, start: unit}
labels: {estimator: auto}
training: {updates: 8000, batch: 16, centred: true, symmetries: true, images: 4, keep_best: true, precision: single}
optimizer: {kind: Adam, lr: 0.01}
schedule: {kind: cosine}
# In two dimensions a direct solver is the quickest, above all near the critical kappa.
solver: {method: lu}

# Unbiased loops on each time slice. Name one gauge file or more with --data, and give --set ensemble.kappa=K.
ensemble: {kind: gauge_files, kappa: 0.13}
target: loops
loops:
  products: 20000       # the budget for a field, in products with D, for which the levels are chosen
  rivals: 16            # the sources that measure each rival's noise; 0 leaves the comparison out
training: {updates: 10}
optimizer: {kind: GaussNewton, damping: 1e-9}
schedule: {kind: constant}

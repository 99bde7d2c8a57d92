# The quickest estimator for your own matrix files, chosen by the planner: name them with --data 'DIR/*.mtx'.
ensemble: {kind: files}
plan:
  # error: 0.5            # absolute; by default 1% of the standard deviation of the traces
  # solve_seconds: 2      # the price of one solve, if yours are made by a dearer solver elsewhere
  seconds: 120            # for trying candidates

# How probes are learned, if the plan gets as far as trying that. files.yaml explains these keys.
probes: {count: 16, start: colouring, align: true}
labels: {estimator: auto}
training: {updates: 300, batch: 64, centred: true, keep_best: true, patience: 20}
optimizer: {kind: GaussNewton, lr: 0.5, damping: 0.3}
schedule: {kind: cosine}

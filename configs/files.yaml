# The template for your own matrix files: name them with --data 'DIR/*.mtx'.
# Size and dtype are inferred. 35% of the files are held out, to validate, calibrate and test on.
ensemble:
  kind: files
  # variable: D         # the matrix's name, in a MATLAB or .npz file that holds several
  # scale: -0.2         # M = shift + scale * (the file's matrix)
  # shift: 1
target: inverse         # or matrix, for tr(M)

# If the rows lie on a periodic grid and a shifted matrix is as likely as the original, say so here, set
# training.symmetries and training.images, and remove probes.align. It is worth many times more files.
# geometry: {shape: [8, 8], components: 2, boundary: [1, -1]}

probes:
  count: 16
  start: colouring
  # Removes an arbitrary phase or sign at each row, as in Dirac operators, if the files turn out to have one.
  align: true
labels: {estimator: auto}
training:
  updates: 300
  batch: 64
  centred: true
  # symmetries: true
  # images: 8
  # These two guard a small pool: the probes kept are the best on the validation files, perhaps the starting ones.
  keep_best: true
  patience: 20
optimizer: {kind: GaussNewton, lr: 0.5, damping: 0.3}
schedule: {kind: cosine}

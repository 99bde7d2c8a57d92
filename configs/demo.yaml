# What `probetrace demo` runs: diffusion through a random cube of 21,952 cells, with the planner's choice of estimator.
ensemble: {kind: diffusion, shape: [28, 28, 28], sigma: 0.25}
plan: {seconds: 40}
pool: {size: 8}
holdout: {validation: 2, calibration: 35, test: 10}

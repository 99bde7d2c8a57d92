"""The planner: it finds the estimator that meets a stated error in the fewest seconds."""

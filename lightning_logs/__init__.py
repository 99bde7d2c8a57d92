"""The shipped runs. Their checkpoints are installed as `probetrace.models`."""

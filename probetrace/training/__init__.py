"""Training, the only part that imports Lightning."""

"""The example configurations, installed as `probetrace.configs`."""

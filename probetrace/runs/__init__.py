"""From a configuration to objects, a folder and a report."""

"""Ways to solve M x = b, each a small object that holds its tolerances."""

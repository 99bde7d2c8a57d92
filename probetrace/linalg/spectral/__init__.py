"""Functions of a matrix: as operators, as quadratic forms, and the determinant."""

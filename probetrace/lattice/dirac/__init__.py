"""Wilson-Dirac operators."""

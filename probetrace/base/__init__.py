"""Small foundations: errors, seeds, atomic writes, threads and ranks."""

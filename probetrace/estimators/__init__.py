"""`ProbeModule` and every rival behind one interface, and their checkpoint."""

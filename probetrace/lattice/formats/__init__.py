"""Files of gauge fields and of spinors."""

"""Reading files: one format a module. Import the module that you need; this one stays light."""

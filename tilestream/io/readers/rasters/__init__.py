"""Opens the rasters, tables and other scenes that settings name."""

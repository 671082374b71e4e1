"""The folder in which a Landsat product is handed over, with its names and metadata."""

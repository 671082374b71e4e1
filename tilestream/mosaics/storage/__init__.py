"""What a mosaic stores: its records, catalog, observations and metadata."""

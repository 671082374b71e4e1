"""The reader of STAC items."""

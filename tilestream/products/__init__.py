"""One scene through one recipe: `run`, `compute` and `ingest`."""

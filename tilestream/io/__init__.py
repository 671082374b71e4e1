"""Scenes in, products out: one module per format."""

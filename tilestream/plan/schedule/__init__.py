"""Cuts a graph into passes over the scene, and each pass into launches."""

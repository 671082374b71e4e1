"""Turns a recipe, a scene and settings into the graph of what is to be computed."""

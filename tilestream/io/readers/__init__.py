"""Readers, which turn the files of a sensor into a scene."""

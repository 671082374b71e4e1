"""Measures, compares and tunes devices, for the command `bench`."""

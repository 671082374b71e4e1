"""Writes the OpenCL C of a plan."""

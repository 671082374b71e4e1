"""Kernels that suit any quantity: resampling, distances, statistics and reducers."""

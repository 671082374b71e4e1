"""Kernels and recipes on made-up input, through the real engine: checks, benchmarks, tuning."""

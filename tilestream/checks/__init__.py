"""Checks, benchmarks and tuning, which run kernels and recipes on synthetic input.

A *test case* is one kernel or recipe together with input that suits it. It runs through the real
engine. `catalog` finds the cases by name, `conformance` checks a kernel against its declaration,
`golden` holds the recorded results of the built-in cases, and `benchmark` times them.
"""

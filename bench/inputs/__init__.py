"""What the benchmarks work on: seeded inputs, made from sample data where there is any."""

import harness  # noqa: F401 (which makes `tests` importable)

"""Lets the tests here import as the scripts do, and adds their option."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
import harness  # noqa: F401 (before NumPy is imported)


def pytest_addoption(parser):
    parser.addoption("--side", type=int, default=4096, help="of the chains' scenes, in pixels")

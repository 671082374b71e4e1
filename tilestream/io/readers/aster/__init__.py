"""The reader of ASTER Level 1."""

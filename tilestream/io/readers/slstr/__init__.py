"""The reader of SLSTR Level-1b."""

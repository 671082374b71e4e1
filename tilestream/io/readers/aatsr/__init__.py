"""The reader of AATSR Level-1b."""

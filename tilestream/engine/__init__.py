"""The scheduler, its events and its statistics."""

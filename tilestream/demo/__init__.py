"""Simulated scenes, and a daemon that is fed with them, for a first look."""

"""The daemon's HTTP interface, and a client of it."""

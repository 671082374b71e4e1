"""The daemon's HTTP interface, and a client of it.

Imports run one way. `models`, `service` and `routing` are the base on which routes are declared.
`routes` and the package `tilestream.server.maps` declare them, and `app` serves them all.
"""

"""Serves the pipelines' mosaics: map tiles, values at a point, the Zarr store, and the web page.

The routes are built on the modules `routing` and `service` of `tilestream.server.http`, whose `app`
in turn imports them from here.
"""

from tilestream.server.maps import page, routes

ROUTES = [*routes.ROUTES, *page.ROUTES]

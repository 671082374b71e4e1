"""Statistics by zone and by class, of products, mosaics and single rasters.

`api` and `confusion` have the two public functions. `table` opens a product and gives its rows,
which `csv_file` writes; `incremental` keeps such a file current for the daemon. Below those,
`statistics` computes one `variable` in every zone, by running the small `recipe` that it needs on
the usual engine. `codes` numbers the zones and the classes.
"""

"""This package computes an update of a mosaic, on one device, on several, or on a cluster.

- `work` describes what is to be computed, and cuts it into tasks.
- `on_device` does some work on one device, in the order that `ordering` gives. `chunks` stages the
  composites and their overviews.
- `workers` shares work among this process's devices.
- `cluster` shares it among the workers of a Dask cluster, which run `cluster_tasks`.
"""

"""The daemon, which makes a product of each scene that arrives and adds it to a mosaic.

    source threads, POST -> ledger -> a runner per pipeline -> its worker -> product -> mosaic

Start reading at `daemon`, which connects the parts. `config` reads the configuration, `sources`
finds scenes, `pipeline` records and runs the jobs, and `http` and `maps` answer requests.
"""

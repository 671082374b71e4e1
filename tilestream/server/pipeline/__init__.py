"""One pipeline at work: its ledger of jobs, its runner and its worker process.

In the daemon's own process:

- `polling` offers the sources' scenes to the `ledger`, which makes jobs of them;
- `runner` takes each job through `product_stage` and then `mosaic_stage`;
- `recorder` writes down how that went, by the rules in `retries`;
- `supervisor` keeps a worker running, and hands it the stages' tasks.

In the worker's process, `worker` receives those tasks, and `tasks` carries them out.
"""

"""One pipeline at work: its ledger of jobs, its runner and its worker process."""

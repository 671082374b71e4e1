"""A ledger in memory, for the tests of sources."""


class MemoryIntake:
    """`offers` lists the jobs that were made, and `room` is how many more fit."""

    def __init__(self):
        self.offers, self.versions, self.notes, self.room = [], {}, {}, float("inf")

    def known(self, address):
        address.encode()  # as SQLite does
        return self.versions.get(address)

    def offer(self, address, signature):
        if self.room <= 0:
            return False
        self.room -= 1
        self.offers.append(address)
        self.versions[address] = signature
        return True

    def recall(self, key):
        return self.notes.get(key)

    def remember(self, key, value):
        self.notes[key] = value

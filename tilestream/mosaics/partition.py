"""Cuts a large set of keyed items into parts of bounded size, so that a change touches few.

Keys are strings of binary digits, all of one length. A part holds the items whose keys have a
prefix: the shortest one that leaves few enough of them. The parts therefore depend only on which
items there are, and not on the order in which they came and went.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

Item = TypeVar("Item")


@dataclass(frozen=True)
class Partition(Generic[Item]):
    """The stored parts of a set.

    `counts` has the number of items under each part's prefix, and `load` reads them. A part holds
    at `most` so many items, and its prefix has at least `shortest` digits.
    """

    counts: Mapping[str, int]
    load: Callable[[str], Mapping[str, Item]]
    most: int
    shortest: int = 0

    def holder(self, key: str) -> str | None:
        """The prefix of the part that holds this key, or would."""
        prefixes = (key[:length] for length in range(self.shortest, len(key) + 1))
        return next((prefix for prefix in prefixes if prefix in self.counts), None)

    def meeting(self, start: str) -> list[str]:
        """The prefixes of the parts that may hold keys with this start."""
        holder = self.holder(start)
        if holder is not None:
            return [holder]
        return [prefix for prefix in self.counts if prefix.startswith(start)]

    def revised(
        self, changes: Mapping[str, Item | None]
    ) -> tuple[set[str], dict[str, dict[str, Item]]]:
        """The prefixes of the parts that go, and the parts that come. A change to None removes."""
        gone = {prefix for prefix in map(self.holder, changes) if prefix is not None}
        items = {key: item for prefix in gone for key, item in self.load(prefix).items()}
        touched = sorted({*items, *changes})
        for key, item in changes.items():
            if item is None:
                items.pop(key, None)
            else:
                items[key] = item

        new = {}
        waiting = [("", touched, [prefix for prefix in self.counts if prefix not in gone])]
        while waiting:
            prefix, keys, untouched = waiting.pop()
            if not keys:
                continue
            part = {key: items[key] for key in keys if key in items}
            total = len(part) + sum(self.counts[other] for other in untouched)
            if total > self.most or len(prefix) < self.shortest:
                for longer in (f"{prefix}0", f"{prefix}1"):
                    own_keys = [key for key in keys if key.startswith(longer)]
                    own_parts = [other for other in untouched if other.startswith(longer)]
                    waiting.append((longer, own_keys, own_parts))
            elif total:
                for other in untouched:  # removals have left so few that these join
                    part |= self.load(other)
                    gone.add(other)
                new[prefix] = dict(sorted(part.items()))
        return gone, new

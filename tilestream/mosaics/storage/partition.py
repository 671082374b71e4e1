"""Cuts a large set of keyed items into parts of bounded size, so that a change touches few.

Keys are strings of binary digits, all of one length. A part holds the items whose keys have a
prefix: the shortest one that leaves few enough of them. The parts therefore depend only on which
items there are, and not on the order in which they came and went.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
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
        keys = sorted(items)
        others = sorted(self.counts.keys() - gone)
        counts = [self.counts[other] for other in others]

        new = {}
        waiting = [""]
        while waiting:
            prefix = waiting.pop()
            if not touched[_starting_with(touched, prefix)]:
                continue
            own = keys[_starting_with(keys, prefix)]
            untouched = _starting_with(others, prefix)
            total = len(own) + sum(counts[untouched])
            if total > self.most or len(prefix) < self.shortest:
                waiting += [f"{prefix}0", f"{prefix}1"]
            elif total:
                part = {key: items[key] for key in own}
                for other in others[untouched]:  # removals have left so few that these join
                    part |= self.load(other)
                    gone.add(other)
                new[prefix] = dict(sorted(part.items()))
        return gone, new


def _starting_with(keys: Sequence[str], prefix: str) -> slice:
    """Where the keys with a prefix are, among sorted ones."""
    return slice(bisect_left(keys, prefix), bisect_left(keys, f"{prefix}2"))

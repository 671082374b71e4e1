"""A partition cuts a large set of keyed items into small parts, so that a change touches few.

Keys are strings of binary digits, all of one length. A part holds the items whose keys begin with
a prefix: the shortest one that leaves few enough of them. For example, with at most two items to a
part, the keys 000, 001, 010 and 110 give three parts:

    00: 000, 001        01: 010        1: 110

The parts therefore depend only on which items there are, and not on the order in which they came
and went.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

Item = TypeVar("Item")


class PartChanges(NamedTuple, Generic[Item]):
    """The parts that some changes of items remove from a partition, and those that they add.

    `removed` has prefixes. `added` has the items of each new part, by its prefix and in the order
    of their keys. A part that is only changed is in both.
    """

    removed: set[str]
    added: dict[str, dict[str, Item]]


@dataclass(frozen=True)
class Partition(Generic[Item]):
    """The stored parts of a set of items.

    Attributes
    ----------
    counts
        The number of items in each part, by its prefix.
    load
        Reads the part with a prefix, and returns its items by key.
    max_items
        The most items that a part may hold.
    min_prefix_length
        The fewest digits that a prefix may have. Keys that differ within so many digits never
        share a part.
    """

    counts: Mapping[str, int]
    load: Callable[[str], Mapping[str, Item]]
    max_items: int
    min_prefix_length: int = 0

    def part_of(self, key: str) -> str | None:
        """Return the prefix of the stored part that a key belongs in, or None if there is none."""
        for length in range(self.min_prefix_length, len(key) + 1):
            prefix = key[:length]
            if prefix in self.counts:
                return prefix
        return None

    def parts_matching(self, key_start: str) -> list[str]:
        """Return the prefixes of the parts that may hold keys which begin with these digits."""
        enclosing = self.part_of(key_start)
        if enclosing is not None:
            return [enclosing]
        return [prefix for prefix in self.counts if prefix.startswith(key_start)]

    def revised(self, changes: Mapping[str, Item | None]) -> PartChanges[Item]:
        """Work out how the parts change when items are put in or taken out.

        `changes` has the new item for each key, or None to remove it. Only the parts that must be
        written again are read. The partition itself stays as it is.
        """
        removed = {prefix for prefix in map(self.part_of, changes) if prefix is not None}
        items: dict[str, Item] = {}
        for prefix in removed:
            items.update(self.load(prefix))
        affected_keys = sorted({*items, *changes})
        for key, item in changes.items():
            if item is None:
                items.pop(key, None)
            else:
                items[key] = item
        keys = sorted(items)
        unread_parts = sorted(self.counts.keys() - removed)
        unread_counts = [self.counts[prefix] for prefix in unread_parts]

        # Go down the tree of prefixes towards the affected keys, until few enough items are left.
        added = {}
        to_visit = [""]
        while to_visit:
            prefix = to_visit.pop()
            if not affected_keys[_starting_with(affected_keys, prefix)]:
                continue
            keys_here = keys[_starting_with(keys, prefix)]
            unread_here = _starting_with(unread_parts, prefix)
            total = len(keys_here) + sum(unread_counts[unread_here])
            if total > self.max_items or len(prefix) < self.min_prefix_length:
                to_visit += [f"{prefix}0", f"{prefix}1"]
            elif total:
                part = {key: items[key] for key in keys_here}
                # If there are other parts here, removals have left so few items that they merge.
                for neighbour in unread_parts[unread_here]:
                    part.update(self.load(neighbour))
                    removed.add(neighbour)
                added[prefix] = dict(sorted(part.items()))
        return PartChanges(removed, added)


def _starting_with(sorted_keys: Sequence[str], prefix: str) -> slice:
    """Return the slice of some sorted keys that begin with a prefix."""
    start = bisect_left(sorted_keys, prefix)
    stop = bisect_left(sorted_keys, f"{prefix}2")  # 2 sorts after both binary digits
    return slice(start, stop)

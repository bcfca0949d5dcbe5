"""Covering arrays: a few rows of flags, which between them meet many needs.

The libraries for these can forbid a combination. They cannot allow one and yet not count it, as a
flag that hides another's effect requires.
"""

import random
from typing import NamedTuple


class Need(NamedTuple):
    """Some row must have these flags on, and those off."""

    on: frozenset[str]
    off: frozenset[str]

    def agrees_with(self, other):
        return self.on.isdisjoint(other.off) and self.off.isdisjoint(other.on)

    def joined(self, other):
        return Need(self.on | other.on, self.off | other.off)

    def is_met_by(self, row):
        return self.on <= row and self.off.isdisjoint(row)


def covering_rows(needs, is_allowed, seed=0):
    """The flags that are on in each row. A need joins the first row that can take it."""
    rows = []
    for need in hardest_first(needs, seed):
        if any(need.on <= row.on and need.off <= row.off for row in rows):
            continue
        for number, row in enumerate(rows):
            if row.agrees_with(need) and is_allowed(row.on | need.on):
                rows[number] = row.joined(need)
                break
        else:
            rows.append(need)
    return [row.on for row in rows]


def hardest_first(needs, seed):
    shuffled = random.Random(seed).sample(needs, len(needs))
    return sorted(shuffled, key=lambda need: (len(need.on), len(need.off)), reverse=True)

"""What a reader found: how the source was understood, and what it changed."""

import re
from collections import Counter, defaultdict
from typing import Any

import xarray as xr

from geosph.conventions.stations import DOUBTS
from geosph.errors import warn

_MOST_PARTS = 8
# As many as xarray's repr shows.
_FEW_VARIABLES = 12


def _parts(counts: Counter[str]) -> list[str]:
    return [f"{count:,} {what}" for what, count in counts.items()]


class Notes:
    """`geosph inspect` prints `lines`. Warnings wait for `tell`, so that many files give one of each kind.

    `choices` are the values that were found for each option, and `heeded` the options that have had an effect.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.archives: set[str] = set()
        self.choices: dict[str, list[Any]] = defaultdict(list)
        self.heeded: set[str] = set()
        self._warnings: list[str] = []
        self._remarks: list[str] = []
        self._tallies: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, line: str) -> None:
        if line not in self.lines:
            self.lines.append(line)

    def chose(self, **options: Any) -> None:
        for name, value in options.items():
            if value not in self.choices[name]:
                self.choices[name].append(value)

    @property
    def doubts(self) -> list[str]:
        """The warnings that wait."""
        tallies = (sentence.format("; ".join(_parts(counts))) for sentence, counts in self._tallies.items())
        return list(dict.fromkeys([*self._warnings, *tallies]))

    def warn(self, line: str) -> None:
        """A note on something that changed the data, which every user should see."""
        self._warnings.append(line)

    def remark(self, line: str) -> None:
        """On a change that leaves the user nothing to do."""
        self.add(line)
        self._remarks.append(line)

    def count(self, sentence: str, count: int, what: str) -> None:
        """A warning that adds up over files and columns. The `sentence` has {} for the list of counts."""
        if count:
            self._tallies[sentence][what] += int(count)

    def take(self, other: "Notes", prefix: str = "") -> None:
        for line in other.lines:
            self.add(prefix + line)
        self.archives |= other.archives
        self.heeded |= other.heeded
        for name, values in other.choices.items() if not prefix else ():
            for value in values:
                self.chose(**{name: value})
        self._remarks += [prefix + line for line in other._remarks]
        self._warnings += [prefix + line for line in other._warnings]
        for sentence, counts in other._tallies.items():
            self._tallies[prefix + sentence].update(counts)

    def _set_aside(self, obs: xr.Dataset) -> None:
        """Of many variables few are used. So a doubt about one of them waits until that one is fitted."""
        for sentence, counts in self._tallies.items():
            for what in list(counts):
                named = [name for name in obs.data_vars if repr(name) in what]
                if len(named) == 1:
                    line = sentence.format(f"{counts.pop(what):,} {what}")
                    obs[named[0]].encoding.setdefault(DOUBTS, []).append(line)
                    self.add(line)
        self._tallies = defaultdict(Counter, {sentence: counts for sentence, counts in self._tallies.items() if counts})

    def tell(self, obs: xr.Dataset | None = None) -> None:
        """Warn of the doubts. What was changed without one, or set aside, is in an attribute that the repr shows."""
        if obs is not None:
            known = len(self.lines)
            if len(obs.data_vars) > _FEW_VARIABLES:
                self._set_aside(obs)
            if remarks := [*self._remarks, *self.lines[known:]]:
                obs.attrs["geosph_reading"] = " ".join(remarks)
        kinds = defaultdict(list)
        for line in self._warnings:
            self.add(line)
            kinds[re.sub(r"'[^']*'|[-\d,.]+|s\b", "", line)].append(line)
        for first, *others in kinds.values():
            warn(
                f"{first} There are {len(others):,} more like it, which `geosph inspect --all` lists."
                if others
                else first
            )
        for sentence, counts in self._tallies.items():
            parts = _parts(counts)
            self.add(sentence.format("; ".join(parts)))
            warn(sentence.format("; ".join(parts[:_MOST_PARTS] + ["and more"] * (len(parts) > _MOST_PARTS))))
        self._warnings = []
        self._tallies = defaultdict(Counter)

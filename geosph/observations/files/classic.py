"""The length that a classic NetCDF file should have. The netCDF library reads zeros past the end of a cut one."""

from math import prod
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """CDF-1, CDF-2 and CDF-5 differ only in the widths of counts and offsets."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int = 0) -> int:
        """A count, unless it has a size of its own."""
        if len(raw := self._file.read(size or self._count_bytes)) < (size or self._count_bytes):
            raise ValueError("it ends within its header")
        return int.from_bytes(raw, "big", signed=False)

    def skip(self, item_bytes: int = 1) -> None:
        self._file.seek(_padded(item_bytes * self.number()), 1)

    def entries(self) -> range:
        self.number(4)
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip()
            self.skip(_TYPE_BYTES[self.number(4)])


def expected_length(file: BinaryIO) -> int:
    """Up to the last byte of data; 0 for a file that is not classic."""
    if (magic := file.read(4))[:3] != b"CDF":
        return 0
    header = _Header(file, magic[3])
    records = header.number()
    lengths = []
    fixed: list[tuple[int, int]] = []
    growing: list[tuple[int, int]] = []
    for _ in header.entries():
        header.skip()
        lengths.append(header.number())
    header.skip_attributes()
    for _ in header.entries():
        header.skip()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.number(4)] * prod(filter(None, shape))
        header.number()
        (growing if shape[:1] == [0] else fixed).append((header.number(header.offset_bytes), size))
    # A lone record variable is not padded, and a file that is being streamed does not know its records.
    step = growing[0][1] if len(growing) == 1 else sum(_padded(size) for _, size in growing)
    known = 0 < records not in (2**32 - 1, 2**64 - 1)
    ends = [begin + size + (records - 1) * step for begin, size in growing if known]
    return max([*ends, *(begin + size for begin, size in fixed)], default=0)

"""MATLAB's binary .mat files: measured by their tags first, and only then loaded."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ilmgym import limits
from ilmgym.data.networks.parts import listed, mapped, too_many_buses
from ilmgym.errors import InputError, one_line

_HEADER_BYTES, _TAG_BYTES, _CHUNK_BYTES = 128, 8, 2**16
_COMPRESSED, _STRUCT = 15, 2
_DAMAGE = (zlib.error, struct.error, ValueError, IndexError)  # which scipy will then name


def load_case(path: Path) -> Mapping[str, Any]:
    """The one struct in the file that has a bus table, or else the file's own variables."""
    from scipy.io import loadmat

    repair = "write it with savecase, or with save(file, 'mpc', '-v7')"
    if (data := mapped(path))[:10] != b"MATLAB 5.0":
        raise InputError(f"{path}: this is not a .mat file of MATLAB's version 5 to 7; {repair}")
    _refuse_too_large(data, path)
    try:
        variables = loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy meets a damaged file with any kind of exception
        raise InputError(f"{path}: cannot be read ({one_line(error)[:200]}); {repair}") from error
    cases = [name for name, each in variables.items() if isinstance(each, dict) and "bus" in each]
    if len(cases) > 1:
        raise InputError(f"{path}: holds several cases ({listed(cases)}); save one of them alone")
    return variables[cases[0]] if cases else {n: v for n, v in variables.items() if n[0] != "_"}


class _Variable:
    """Reads one variable from its start, and unpacks no more of it than is asked for."""

    def __init__(self, data: Any, position: int, order: str, packed: bool) -> None:
        self._data, self._position, self._order = data, position, order
        self._unpacker = zlib.decompressobj() if packed else None
        self.size = self._tag()[1]
        """In bytes, once unpacked."""

    def buses(self) -> int:
        """The rows of the variable if it is named `bus`, or else of a field of that name."""
        kind, rows, name = self._heading()
        if kind != _STRUCT:
            return rows if name == b"bus" else 0
        width, names = self._first_number(), self._element()
        for start in range(0, len(names), width):
            size = self._tag()[1]
            if names[start : start + width].rstrip(b"\0") == b"bus":
                return self._heading()[1] if size else 0
            for skipped in range(0, size, _CHUNK_BYTES):
                self._read(min(_CHUNK_BYTES, size - skipped))
        return 0

    def _heading(self) -> tuple[int, int, bytes]:
        """An array's class, its rows and its name."""
        return self._first_number() & 0xFF, self._first_number(), self._element()

    def _first_number(self) -> int:
        return int(struct.unpack_from(f"{self._order}I", self._element())[0])

    def _tag(self) -> tuple[int, int]:
        return struct.unpack(f"{self._order}II", self._read(_TAG_BYTES))

    def _element(self) -> bytes:
        """Up to four bytes are stored within their tag, and more are padded to eights."""
        kind, size = self._tag()
        if short := kind >> 16:
            return struct.pack(f"{self._order}I", size)[:short]
        if size > _CHUNK_BYTES:
            raise ValueError("no name or shape is this long")
        return self._read(size + -size % _TAG_BYTES)[:size]

    def _read(self, size: int) -> bytes:
        found, unpacker = b"", self._unpacker
        while (lacking := size - len(found)) > 0:
            if unpacker is None:
                stored = part = self._stored(lacking)
            else:
                stored = unpacker.unconsumed_tail or self._stored(_CHUNK_BYTES)
                part = unpacker.decompress(stored, lacking)
            if not part and (not stored or (unpacker and unpacker.eof)):
                raise ValueError("the variable ends early")
            found += part
        return found

    def _stored(self, size: int) -> bytes:
        self._position += size
        return bytes(self._data[self._position - size : self._position])


def _variables(data: Any) -> Iterator[_Variable]:
    order, position = "<" if data[126:128] == b"IM" else ">", _HEADER_BYTES
    with suppress(*_DAMAGE):  # or the end of the file
        while True:
            kind, size = struct.unpack_from(f"{order}II", data, position)
            packed = kind == _COMPRESSED
            yield _Variable(data, position + _TAG_BYTES * packed, order, packed)
            position += _TAG_BYTES + size


def _refuse_too_large(data: Any, path: Path) -> None:
    total_bytes = 0
    for variable in _variables(data):
        total_bytes, buses = total_bytes + variable.size, 0
        limits.require_at_most(total_bytes, limits.FILE_BYTES, "unpacked bytes", str(path))
        with suppress(*_DAMAGE):
            buses = variable.buses()
        if buses > limits.BUSES:
            raise too_many_buses(path)

"""Compact columns, which grow a block of cells at a time."""

import math
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import count

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from carmcmc.readers.report import Mask

# What R, databases and spreadsheets write in an empty cell. In a name, these are text.
_NO_VALUE = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "\\n", "-", "?"})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def is_blank(text: str) -> bool:
    """Whether a cell that should hold a number, a date or a code has none."""
    return text.lower() in _NO_VALUE


def cell_text(value: object) -> str:
    """The text of a cell of a spreadsheet or DataFrame."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return str(value)


def is_undecoded(text: str) -> bool:
    """Whether the text holds bytes that were not valid UTF-8."""
    return not text.isascii() and any("\udc80" <= letter <= "\udcff" for letter in text)


def clean(text: str) -> str:
    """One spelling for texts that differ only in spaces, invisible marks or the coding of accents."""
    if not text.isascii():
        if is_undecoded(text):
            text = text.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


@dataclass(frozen=True)
class Text:
    """A column of text as codes into its distinct values, so that each value is stored and parsed once."""

    codes: NDArray[np.integer]
    values: Sequence[str]

    @classmethod
    def blank(cls, length: int) -> "Text":
        return cls(np.zeros(length, dtype=np.int32), [""])

    @classmethod
    def from_series(cls, column: pd.Series) -> "Text":
        try:
            codes, values = pd.factorize(column)
        except TypeError:  # lists, as web services give for several observers
            joined = column.map(lambda cell: "|".join(map(str, cell)) if np.ndim(cell) else cell)
            codes, values = pd.factorize(joined)
        # A missing cell has code -1, which selects the blank at the end.
        return cls(codes, [*map(cell_text, values), ""]).recode(clean)

    def at(self, row: int) -> str:
        return self.values[self.codes[row]]

    def map(self, function: Callable[[str], object], dtype: DTypeLike) -> NDArray:
        """Apply a function to each distinct value, and return the result for each row."""
        return np.fromiter(map(function, self.values), dtype, len(self.values))[self.codes]

    def where(self, test: Callable[[str], object]) -> Mask:
        return self.map(lambda text: bool(test(text)), bool)

    def recode(self, function: Callable[[str], str]) -> "Text":
        """Rewrite the values, and merge those that become equal."""
        values = list(map(function, self.values))
        if values == self.values and values.count("") < 2:
            return self
        return self._merged(self.codes, values)

    def replace(self, rows: Mask, other: "Text") -> "Text":
        """Take these rows from another column."""
        codes = np.where(rows, other.codes + len(self.values), self.codes)
        return self._merged(codes, [*self.values, *other.values]) if rows.any() else self

    def to_series(self, rows: Mask) -> pd.Series:
        """These rows in pandas' own type for text, with blanks missing."""
        # The extra value makes pandas infer text even where every row is blank.
        values = pd.Series([*(text or np.nan for text in self.values), ""])
        return values.take(self.codes[rows]).reset_index(drop=True)

    @staticmethod
    def _merged(codes: NDArray[np.integer], values: Sequence[str]) -> "Text":
        builder = TextBuilder()
        builder.extend(values)
        merged = builder.finish()
        return Text(merged.codes[codes], merged.values)


@dataclass(frozen=True)
class Numbers:
    """A column of measurements.

    Attributes
    ----------
    values : ndarray of float
        NaN where the cell is not a plain number. A lone comma is a decimal mark.
    rest : Text
        The text of those other cells.
    marks : frozenset of str
        The decimal marks that the column uses.
    """

    values: NDArray[np.float64]
    rest: Text
    marks: frozenset[str]

    @classmethod
    def from_series(cls, column: pd.Series) -> "Numbers":
        if column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            return cls(values, Text.blank(len(values)), frozenset("."))
        builder = NumbersBuilder()
        builder.extend(map(cell_text, column.astype(object).where(column.notna(), "")))
        return builder.finish()

    def at(self, row: int) -> str:
        value = self.values[row]
        return self.rest.at(row) if np.isnan(value) else f"{value:.10g}"


class TextBuilder:
    def __init__(self) -> None:
        self._code_of: dict[str, int] = defaultdict(count().__next__)
        self._codes = array("i")

    def extend(self, cells: Iterable[str]) -> None:
        self._codes.extend(map(self._code_of.__getitem__, cells))

    def finish(self) -> Text:
        return Text(np.asarray(self._codes), list(self._code_of))


class NumbersBuilder:
    def __init__(self) -> None:
        self._values = array("d")
        self._rest = TextBuilder()
        self._marks: set[str] = set()

    def extend(self, cells: Iterable[str]) -> None:
        cells = list(cells)
        joined = "\n".join(cells)
        self._marks.update(mark for mark in ".," if mark in joined)
        plain = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
        values, rest = self._values, [""] * len(cells)
        start = len(values)
        numbers = map(float, plain)
        # extend keeps what it took before a cell fails, so the clean stretches run at the speed of C.
        while len(values) < start + len(cells):
            with suppress(ValueError):
                values.extend(numbers)
                break
            rest[len(values) - start] = cells[len(values) - start]
            values.append(math.nan)
        self._rest.extend(rest)

    def finish(self) -> Numbers:
        return Numbers(np.asarray(self._values), self._rest.finish().recode(clean), frozenset(self._marks))

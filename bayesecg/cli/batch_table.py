"""One record's measurements in a batch's summary, held as text so that a large cohort fits in memory."""

import csv
import functools
import io
from collections.abc import Iterator
from typing import Any, NamedTuple


class RecordTable(NamedTuple):
    """Records with the same leads share one copy of `columns` and of `units`."""

    columns: tuple[str, ...]
    units: tuple[tuple[str, str], ...]  # (column, unit)
    body: str  # CSV, with a row for the record or for each window

    def rows(self) -> Iterator[dict[str, str]]:
        return csv.DictReader(io.StringIO(self.body), self.columns)


def compacted(facts: dict[str, Any]) -> dict[str, Any]:
    """`facts`, with its `table` and `units` as one `RecordTable`."""
    if "table" not in facts:
        return facts
    header, _, body = facts["table"].partition("\n")
    table = RecordTable(_shared(tuple(header.split(","))), _shared(tuple(map(tuple, facts["units"]))), body)
    return {name: value for name, value in facts.items() if name != "units"} | {"table": table}


@functools.lru_cache(maxsize=256)
def _shared(value: tuple) -> tuple:
    return value

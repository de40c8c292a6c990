"""Whether the first row of a table without known headings is data, or a header in other words."""

import re
from collections.abc import Callable, Sequence

from scheduler.formats.records.cells import NO_VALUE

#: Words that headings are made of, and that hardly ever are a whole id or a part of one.
_HEADING_WORD = re.compile(
    r"(u?id|did|user|(user|screen|nick)?name|handle|account|login|email|node|vertex|source|src|target|dst|dest"
    r"|from|follow(e[red]|ing)?|fan|idol|friend|subscriber|author|actor|ego|alter|parent|child|sender"
    r"|receiver|recipient|subject|object|member|creator|publisher|column|col|claim|time|timestamp|date)(id)?s?"
)
_LIST_HEADING = re.compile(
    r"(?i)(id|user|name|handle|account|login|email|node|author|actor|member|subscriber)s?\W*$"
)
_MADE_UP = re.compile(r"V|X|Var|_c|_|f|C|field|string_field_|int64_field_")
_NUMBER = re.compile(r"[-+]?\d[\d.,:/ TZ+-]*")
_WORD = re.compile(r"[^\W\d]{3}")
#: What all the ids in a column may have in common, and a heading lacks.
_TRAITS: tuple[Callable[[str], object], ...] = (re.compile(r"\d").search, re.compile("[@:/]").search)

_Row = Sequence[str]


def is_header(first: list[str], rest: Sequence[_Row], ids: int) -> bool:
    """The first `ids` columns would be ids. A header's cells never come again, and it is unlike the rest."""
    columns = [[row[place] for row in rest if row[place:] and row[place]] for place in range(len(first))]
    filled = list(filter(None, first))
    if rest and len(filled) > 1 and filled == list(map(str, range(len(filled)))):
        # pandas numbers the columns that have no names, and leaves the heading of its index empty.
        return not first[0] or not any(_NUMBER.fullmatch(cell) for column in columns for cell in column)
    if not rest or any(map(_NUMBER.fullmatch, first)) or {*filled} & {cell for row in rest for cell in row}:
        return False
    # R, Spark and DuckDB make up headings such as V1,V2 and _c0,_c1.
    stem = first[0][:-1]
    is_numbered = any(first == [f"{stem}{start + n}" for n in range(len(first))] for start in (0, 1))
    is_made_up = is_numbered and len(first) > 1 and _MADE_UP.fullmatch(stem)
    if is_made_up and not any(cell.startswith(stem) for row in rest for cell in row):
        return True
    if _has_heading_word(first) and not any(_has_heading_word(row[:ids]) for row in rest):
        # One such word may be somebody's name, as in `cat_fan`. In a header each id's column has one.
        named = sum(_has_heading_word([cell]) for cell in first)
        if named >= 2 if ids > 1 else _LIST_HEADING.search(re.split("[\t,;|]", first[0])[0]):
            return True
    pairs = [(cell, column) for cell, column in zip(first, columns, strict=True) if column]
    # A word for a missing value may well stand among numbers.
    named_columns = [column for cell, column in pairs if cell.lower() not in NO_VALUE]
    if len(first) > ids and any(all(map(_NUMBER.fullmatch, column)) for column in named_columns):
        return True
    if len(rest) < 2 or (ids == 1 and not _WORD.search(first[0])):
        return False
    return bool(pairs) and all(_is_unlike(cell, column) for cell, column in pairs[:ids])


def _is_unlike(cell: str, column: Sequence[str]) -> bool:
    if all(map(_NUMBER.fullmatch, column)):
        return True
    return any(not trait(cell) and all(map(trait, column)) for trait in _TRAITS)


def _has_heading_word(cells: _Row) -> bool:
    words = (word.lower() for cell in cells for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", cell[:60]))
    return not any("@" in cell for cell in cells) and any(map(_HEADING_WORD.fullmatch, words))

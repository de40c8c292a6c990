"""Whether a fact check finds its claim wholly true. The words of each language are in `verdicts.toml`.

A verdict is true only if its first clause is a true word with nothing but fillers, so that `not true` and
`half true` are not, in any language. It is false if it has a false word, or a true one that is qualified.
"""

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from functools import cache, lru_cache
from importlib.resources import files

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown

#: Only the start of a verdict is judged: some are a paragraph.
_JUDGED_CHARACTERS = 500
_CLAUSE_END = re.compile(r"[.,!;:()/\n\u274c\u3001\u3002\uff01\uff0c\uff1a\u060c\u0964]|\s[-\u2013\u2014|]\s")
#: Accents, and the vowel signs that Arabic and Hebrew may leave out. Those of Indic scripts are letters.
_OPTIONAL_MARKS = re.compile(r"[\u0300-\u036f\u0591-\u05c7\u0640\u064b-\u065f]")
#: How each language's lists are combined. `_` is the space between words, if the language has one.
_FORMS = {
    "filler": "(?:{filler}_)*",
    "true": "(?:{filler}_)*(?:(?:{true}_)?{true}|{not}_{false})_(?:{filler}_)*",
    "not_false": "{start}{not}_(?:{filler}_|\\S+ )?{false}_",
    "false": (
        "{start}{false}_|^{not}_$"
        "|{start}(?:{not}|{partly})_(?:{filler}_|\\S+ ){{0,2}}{true}_"
        "|{start}{true}_(?:\\S{{1,3}}_)?(?:{not}|{partly})_"
    ),
    "doubt": "{start}(?:{false}|{partly})_|^{not}_$",
}


def parse_classes(classes: Mapping[str, object]) -> dict[str, bool]:
    """The operator's own classes of verdicts, by the verdict's words."""
    for verdict, value in classes.items():
        if str(value).lower() not in ("true", "false"):
            raise InputError(f"the verdict {shown(verdict)} must be true or false, not {shown(value)}")
    return {_key(str(verdict)): str(value).lower() == "true" for verdict, value in classes.items()}


def by_words(verdict: str, classes: Mapping[str, bool]) -> bool | None:
    """None if the verdict is not recognised. `classes` come from `parse_classes`."""
    found = classes.get(_key(verdict)) if classes else None
    return _by_table(verdict[:_JUDGED_CHARACTERS]) if found is None else found


def by_score(value: float | None, best: float | None, worst: float | None) -> bool | None:
    """True at the best end of a scale that the review states, and None without one."""
    # Without a scale of their own, publishers put -1 in all three.
    if value is None or best is None or best == worst or (worst is None and best <= 1):
        return None
    return value == best if min(best, worst or 0) <= value <= max(best, worst or 0) else None


@lru_cache(maxsize=4096)
def _by_table(verdict: str) -> bool | None:
    forms = _patterns()
    every = list(map(_words, _CLAUSE_END.split(verdict)))
    clauses = [words for words in every if not forms["filler"].fullmatch(words)] or ["".join(every)]
    first, rest = "".join(clauses[:1]), "".join(clauses[1:])
    if forms["true"].fullmatch(first) and not re.match(r"[^.]*[?\uff1f\u061f]", verdict):
        if not any(map(forms["doubt"].search, clauses[1:])):
            return True
        # "True, but misleading" is a rating. A sentence may have such words for any reason.
        return False if rest.count(" ") <= 3 else None
    if any(map(forms["not_false"].search, clauses)):
        return None
    if any(map(forms["false"].search, clauses)):
        return False
    # An unknown word or two may only introduce the verdict, as in "Our conclusion: true".
    is_label = (
        ":" in verdict and len(clauses) == 2 and first.count(" ") <= 2 and not forms["doubt"].search(first)
    )
    return _by_table(verdict.partition(":")[2]) if is_label else None


@cache
def _patterns() -> dict[str, re.Pattern[str]]:
    """Each form in any one language, since a filler of one language may be a negation in another."""
    choices: dict[str, list[str]] = {name: [] for name in _FORMS}
    for lists in tomllib.loads(files(__package__).joinpath("verdicts.toml").read_text("utf-8")).values():
        start, space = ("(?<!\\S)", " ") if lists.pop("spaces", True) else ("", " ?")
        parts = {name: f"(?:{'|'.join(map(_phrase, text.split(',')))})" for name, text in lists.items()}
        for name, form in _FORMS.items():
            choices[name].append(form.replace("_", f"(?:{space})").format(start=start, **parts))
    return {name: re.compile("|".join(each)) for name, each in choices.items()}


def _phrase(text: str) -> str:
    return _words(text).strip() + ("\\S*" if text.endswith("*") else "")


def _words(text: str) -> str:
    """The text's words without case or accents, each followed by a space."""
    plain = _OPTIONAL_MARKS.sub("", unicodedata.normalize("NFKD", text).casefold()).replace("\u0131", "i")
    letters = "".join(char if unicodedata.category(char)[0] in "LMN" else " " for char in plain)
    return "".join(f"{word} " for word in letters.split())


def _key(verdict: str) -> str:
    """A verdict may be a symbol, or a number with a sign."""
    return _words(verdict) if any(map(str.isalpha, verdict)) else verdict.strip()

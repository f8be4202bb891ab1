"""The order in which sessions were recorded, as far as their names tell it."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date

from myofuse.recording import natural_order

# Not the locale's names, which would make a split depend on the machine.
_MONTHS = re.findall(r"\w+", "january february march april may june july august september october november december")
_SEQUENCES = (
    ("baseline|base", "pre|before|pretest", "mid|during|midtest", "post|after|posttest", "follow-?_? ?up|fu|retention"),
    ("morning|am", "noon|midday", "afternoon|pm", "evening", "night"),
    ("first|one", "second|two", "third|three", "fourth|four", "fifth|five"),
    ("mon(?:day)?", "tue(?:sday)?", "wed(?:nesday)?", "thu(?:rsday)?", "fri(?:day)?", "sat(?:urday)?", "sun(?:day)?"),
)
_NUMERIC_DATE = re.compile(r"(?<!\d)(\d{1,4})([-./_])(\d\d?)\2(\d{1,4})(?!\d)")
_UNBROKEN_DATE = re.compile(r"(?<!\d)(\d{8}|\d{6})(?!\d)")
_YEARLESS_DATE = re.compile(r"(?<![\d./-])(\d\d)[./-](\d\d)(?![\d/-]|\.\d)")
_ANY_LEAP_YEAR = 2000


def session_order(sessions: Iterable[str]) -> tuple[list[str], str]:
    """The distinct sessions from first to last, and what that goes by. They are given in the order of their listing."""
    listed = list(dict.fromkeys(sessions))
    if len(listed) < 2:
        return listed, "its name"
    if dated := _by_date(listed):
        return dated, "their dates"
    if len({re.sub(r"[\W\d_]+", "", name).casefold() for name in listed}) == 1:
        return sorted(
            listed, key=lambda name: natural_order(re.sub(r"[\W_]+(?!\d)|(?<!\d)[\W_]+", "", name).casefold())
        ), "their numbers"
    for words in _SEQUENCES:
        if ordered := _by_words(listed, words):
            return ordered, "their names"
    leading = [re.fullmatch(r"(\d+)(?:[-_. ].*)?", name) for name in listed]  # `2_late`, but not `6w` before `3m`
    if len({int(match[1]) for match in leading if match}) == len(listed):
        return sorted(listed, key=natural_order), "their numbers"
    return listed, "the order of their listing"


def _by_words(listed: Sequence[str], words: Sequence[str]) -> list[str] | None:
    """If names differ in nothing but these words, and numbers before or after them."""
    keys = {}
    for name in listed:
        matches = (re.search(rf"(?<![a-z])(?:{word})(?![a-z])", name.casefold()) for word in words)
        if not (found := [(rank, match) for rank, match in enumerate(matches) if match]):
            return None
        rank, match = found[-1]
        keys[name] = natural_order(match.string[: match.start()]), rank, natural_order(match.string[match.end() :])
    is_comparable = len({re.sub(r"[\W\d_]+", "", "".join(map(str, key[0]))) for key in keys.values()}) == 1
    return sorted(listed, key=keys.__getitem__) if is_comparable else None


def _by_date(listed: Sequence[str]) -> list[str] | None:
    """01/02/03 can be read in three ways. The one that keeps all the sessions closest together is taken."""
    readings = {name: _dates(name) for name in listed}
    orders = []
    for way in set.intersection(*(set(each) for each in readings.values())):
        days = {name: each[way].toordinal() for name, each in readings.items()}
        if way.endswith("?"):  # without a year, the sessions begin after the longest break in it
            ends = sorted(days.values())
            _, first = max(
                (later - earlier, later) for earlier, later in zip([ends[-1] - 366, *ends], ends, strict=False)
            )
            days = {name: (day - first) % 366 for name, day in days.items()}
        order = sorted(listed, key=lambda name: (days[name], natural_order(name)))
        if len(set(days.values())) > 1:
            orders.append((max(days.values()) - min(days.values()), order != list(listed), way, order))
    return min(orders)[-1] if orders else None


def _dates(name: str) -> dict[str, date]:
    """By the order of year, month and day; a question mark stands for no year."""
    parts: dict[str, Sequence[str | int]] = {}
    words = re.findall(r"[a-z]{3,}", name.casefold())
    months = [at for at, month in enumerate(_MONTHS, 1) for word in words if month.startswith(word)]
    if len(months) == 1:
        numbers = re.findall(r"\d+", name)[:2]
        years, days = ([each for each in numbers if (len(each) == 4) == is_year] for is_year in (True, False))
        year = years[0] if years else days[1] if len(days) > 1 else None
        parts["named" if year else "named?"] = year or _ANY_LEAP_YEAR, months[0], days[0] if days else 1
    elif match := _NUMERIC_DATE.search(name):
        first, _, second, third = match.groups()
        parts = {"ymd": (first, second, third), "dmy": (third, second, first), "mdy": (third, first, second)}
    elif match := _UNBROKEN_DATE.search(name):
        digits = match[1]
        parts = {"ymd": (digits[:-4], digits[-4:-2], digits[-2:])}
        parts |= {"dmy": (digits[4:], digits[2:4], digits[:2]), "mdy": (digits[4:], digits[:2], digits[2:4])}
    elif match := _YEARLESS_DATE.search(name):
        parts = {"dm?": (_ANY_LEAP_YEAR, match[2], match[1]), "md?": (_ANY_LEAP_YEAR, match[1], match[2])}
    dates = {}
    for way, (year, month, day) in parts.items():
        with suppress(ValueError, OverflowError):
            full_year = int(year) + 2000 * (len(str(year)) == 2)
            if 1970 < full_year < 2100:
                dates[way] = date(full_year, int(month), int(day))
    return dates

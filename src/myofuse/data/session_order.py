"""The order in which sessions were recorded, as far as their names tell it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from itertools import pairwise

from myofuse.core.recording import natural_order

# Not the locale's names, which would make a split depend on the machine.
_MONTHS = re.findall(r"\w+", "january february march april may june july august september october november december")
_SEQUENCES = (
    ("baseline|base", "pre[a-z]*|before", "mid[a-z]*|during", "post[a-z]*|after", "follow[-_ ]?up|fu|retention"),
    ("morning|am", "noon|midday", "afternoon|pm", "evening", "night"),
    ("first|one", "second|two", "third|three", "fourth|four", "fifth|five"),
    ("mon(?:day)?", "tue(?:sday)?", "wed(?:nesday)?", "thu(?:rsday)?", "fri(?:day)?", "sat(?:urday)?", "sun(?:day)?"),
)
_MONTH = rf"(?<![a-z])(?P<m>{'|'.join(f'{month}|{month[:3]}' for month in _MONTHS)}|sept)(?![a-z])"
_DAY, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?(?![\d:])", r"(?P<y>\d{4}|\d\d)(?![\d:])"
# Each way to write a date, with what a message adds of it. With dots, the day always comes first.
_DATES = {
    rf"(?<![a-z\d]){_DAY}[\W_]*{_MONTH}(?:[\W_]*{_YEAR})?": "",
    rf"{_MONTH}[\W_]*{_DAY}(?:[\W_]+{_YEAR})?": "",
    rf"(?<!\d)(?P<y>\d{{4}})[\W_]*{_MONTH}(?:[\W_]*{_DAY})?": "",
    rf"{_MONTH}(?:[\W_]*(?P<y>\d{{4}}))?(?![\W_]*\d)": "",
    r"(?<!\d)(?P<y>\d{4})([-./_]?)(?P<m>\d\d)\2(?P<d>\d\d)": "",
    r"(?<!\d)(?P<y>\d{4})([-./_])(?P<m>\d\d?)\2(?P<d>\d\d?)(?!\d)": "",
    rf"(?<!\d)(?P<d>\d\d?)([-./_])(?P<m>\d\d?)\2{_YEAR}": ", day first",
    rf"(?<!\d)(?P<d>\d\d)(?P<m>\d\d){_YEAR}": ", day first",
    rf"(?<!\d)(?P<m>\d\d?)([-/_])(?P<d>\d\d?)\2{_YEAR}": ", month first",
    rf"(?<!\d)(?P<m>\d\d)(?P<d>\d\d){_YEAR}": ", month first",
    r"(?<!\d)(?P<y>\d\d)([-/_]?)(?P<m>\d\d)\2(?P<d>\d\d)(?!\d)": ", year first",
    r"^(?P<d>\d\d)[-./_](?P<m>\d\d)$": ", day first",
    r"^(?P<m>\d\d)[-/_](?P<d>\d\d)$": ", month first",
}
_HOUR = re.compile(r"(?<!\d)(\d\d?)((?::\d\d)?) ?([ap])m(?![a-z])")
_ANY_LEAP_YEAR = 2000


def session_order(sessions: Iterable[str]) -> tuple[list[str], str]:
    """The distinct sessions from first to last, and what that goes by. They are given in the order of their listing."""
    listed = list(dict.fromkeys(sessions))
    if len(listed) < 2:
        return listed, "its name"
    return _by_date(listed) or _by_name(listed)


def _by_name(listed: list[str]) -> tuple[list[str], str]:
    plain = {name: _HOUR.sub(_in_24_hours, re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold()) for name in listed}
    if len({re.sub(r"[\W\d_]+", "", each) for each in plain.values()}) == 1:
        return sorted(listed, key=lambda name: [*map(int, re.findall(r"\d+", plain[name]))]), "their numbers"
    for words in _SEQUENCES:
        if ordered := _by_words(plain, words):
            return ordered, "their names"
    # `2_late` and `s2_late`, but not `6w` before `3m`.
    leading = [match for each in plain.values() if (match := re.fullmatch(r"(\D*)(\d+)(?:[-_. ].*)?", each))]
    if len({int(match[2]) for match in leading}) == len(listed) and len({match[1] for match in leading}) == 1:
        return sorted(listed, key=lambda name: natural_order(plain[name])), "their numbers"
    return listed, "the order of their listing"


def _in_24_hours(match: re.Match[str]) -> str:
    return f"{int(match[1]) % 12 + 12 * (match[3] == 'p')}{match[2] or ':00'}"


def _by_words(plain: Mapping[str, str], words: Sequence[str]) -> list[str] | None:
    """If names have one of these words each, and before it differ in nothing but numbers."""
    keys = {}
    for name, text in plain.items():
        matches = (re.search(rf"(?<![a-z])(?:{word})(?![a-z])", text) for word in words)
        if not (found := [(rank, match) for rank, match in enumerate(matches) if match]):
            return None
        rank, match = found[-1]
        keys[name] = natural_order(text[: match.start()]), rank, natural_order(text[match.end() :])
    is_comparable = len({re.sub(r"[\W\d_]+", "", "".join(map(str, key[0]))) for key in keys.values()}) == 1
    return sorted(plain, key=keys.__getitem__) if is_comparable else None


def _by_date(listed: list[str]) -> tuple[list[str], str] | None:
    """01/02/03 can be read in three ways. A listing that is not alphabetical decides, or else the shortest span."""
    readings, is_arranged = [], listed != sorted(listed, key=natural_order)
    for form, remark in _DATES.items():
        if days := _days(form, listed):
            order = [
                name
                for day in sorted(set(days.values()))
                for name in _by_name([n for n in listed if days[n] == day])[0]
            ]
            span = max(days.values()) - min(days.values())
            readings.append((is_arranged and order != listed, span, order != listed, order, f"their dates{remark}"))
    return min(readings)[-2:] if readings else None


def _days(form: str, listed: Sequence[str]) -> dict[str, int] | None:
    """Each session's day as a number, if all are dates of this form and not all the same."""
    parts = [match.groupdict() for name in listed if (match := re.search(form, name.casefold()))]
    try:
        dates = [_date(each.get("y"), each["m"], each.get("d")) for each in parts]
    except ValueError:
        return None
    if len(dates) < len(listed) or len(set(dates)) < 2 or not all(1970 < each.year < 2100 for each in dates):
        return None
    days = [each.toordinal() for each in dates]
    if not any(each.get("y") for each in parts):
        if parts[0]["m"].isdecimal() and max(each.day for each in dates) <= 12:
            return None  # more likely a day and a block
        # Without years, the sessions begin after the longest break in the year.
        ends = sorted(days)
        _, first = max((later - earlier, later) for earlier, later in pairwise([ends[-1] - 366, *ends]))
        days = [(day - first) % 366 for day in days]
    return dict(zip(listed, days, strict=True))


def _date(year: str | None, month: str, day: str | None) -> date:
    number = int(month) if month.isdecimal() else [each[:3] for each in _MONTHS].index(month[:3]) + 1
    return date(int(year) + 2000 * (len(year) == 2) if year else _ANY_LEAP_YEAR, number, int(day or 1))

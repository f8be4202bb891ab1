"""A compiled parser of rows that hold numbers and nothing else. It declines whatever is not plainly that."""

from fractions import Fraction
from functools import cache

import numpy as np

from myofuse.core.compiling import compiled

_EXACT_DIGITS, _EXACT_POWER = 15, 22  # a double holds so many digits, and up to this power of ten, without rounding
_MOST_POWER = 250
_SPLITTER = 2.0**27 + 1
_TAB, _FEED, _RETURN, _SPACE, _PLUS, _MINUS, _ZERO, _NINE, _A, _E, _N = b"\t\n\r +-09aen"
_LOWER_CASE = 0x20


def parse_rows(text: np.ndarray, separator: str, decimal: str, table: np.ndarray) -> bool:
    """Fill `table` from uint8 `text`, if that has just so many rows and columns, each row ending in a line feed.

    An empty cell and `NaN` are NaN. A space as the `separator` stands for any run of spaces and tabs.
    """
    if not (len(text) and text[-1] == _FEED) or separator == decimal:
        return False
    return len(_parse(text, ord(separator), ord(decimal), _powers_of_ten(), table)) == len(table) > 0


@cache
def _powers_of_ten() -> np.ndarray:
    """Each as the nearest double, and what that lacks."""
    powers = (Fraction(10) ** each for each in range(-_MOST_POWER, _MOST_POWER + 1))
    return np.array([(float(each), float(each - Fraction(float(each)))) for each in powers])


@compiled
def _parse(text: np.ndarray, separator: int, decimal: int, powers: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The table, or none of it. No loop passes a line feed, and the text ends in one."""

    def byte(at: int) -> int:
        return text[np.uint64(at)]  # an unsigned index needs no check for its sign

    def rounded_once(start: int, stop: int, power: int) -> float:
        """Of more digits or a larger power than is exact, by Dekker's product in twice the precision."""
        head, tail, worth, count = 0.0, 0.0, 1.0, 0
        for digit in text[start:stop]:
            if digit == decimal:
                continue
            if count < _EXACT_DIGITS:
                head = 10 * head + (digit - _ZERO)
                count += head > 0
            else:
                tail, worth, power = 10 * tail + (digit - _ZERO), 10 * worth, power + 1
        is_far = abs(power) > _MOST_POWER or worth > 1e30
        power *= not is_far
        scale, lack = powers[_MOST_POWER + power, 0], powers[_MOST_POWER + power, 1]
        high, upper = _SPLITTER * head - (_SPLITTER * head - head), _SPLITTER * scale - (_SPLITTER * scale - scale)
        low, lower, product = head - high, scale - upper, head * scale
        error = high * upper - product + high * lower + low * upper + low * lower
        return np.inf if is_far else product + (error + head * lack + tail / worth * scale)

    at, width, declined = 0, table.shape[1], table[:0]
    padding = _TAB if separator == _SPACE else _SPACE
    for row in range(len(table)):
        if at == len(text):
            return declined
        empty = 0
        for column in range(width):
            before = at
            while byte(at) == _SPACE or byte(at) == padding:
                at += 1
            if separator == _SPACE and column and at == before:
                return declined
            is_negative = byte(at) == _MINUS
            is_signed = is_negative | (byte(at) == _PLUS)
            at += is_signed
            start, whole, power = at, 0, 0
            while _ZERO <= byte(at) <= _NINE:
                whole, at = 10 * whole + (byte(at) - _ZERO), at + 1
            digits = at - start
            if byte(at) == decimal:
                at += 1
                while _ZERO <= byte(at) <= _NINE:
                    whole, at = 10 * whole + (byte(at) - _ZERO), at + 1
                power = start + digits + 1 - at
                digits -= power
            stop = at
            if digits:
                if byte(at) | _LOWER_CASE == _E:
                    sign, exponent = 1 - 2 * (byte(at + 1) == _MINUS), 0
                    at = first = at + 1 + ((sign < 0) | (byte(at + 1) == _PLUS))
                    while _ZERO <= byte(at) <= _NINE:
                        exponent, at = 10 * exponent + (byte(at) - _ZERO), at + 1
                    if not 0 < at - first <= 3:
                        return declined
                    power += sign * exponent
                if digits <= _EXACT_DIGITS and -_EXACT_POWER <= power <= 0:
                    value = whole / powers[np.uint64(_MOST_POWER - power), 0]
                else:
                    value = rounded_once(start, stop, power)
                    if value == np.inf:
                        return declined
                table[row, column] = value * (1 - 2 * is_negative)
            elif is_signed or stop > start:
                return declined
            else:
                table[row, column] = np.nan
                if byte(at) | _LOWER_CASE == _N and byte(at + 1) == _A and byte(at + 2) == byte(at):
                    at += 3
                elif separator == _SPACE:
                    return declined
                else:
                    empty += 1
            if separator != _SPACE:
                if byte(at) == separator:
                    at += 1
                elif column < width - 1:
                    return declined
        while byte(at) == _SPACE or byte(at) == padding:
            at += 1
        at += byte(at) == _RETURN
        if byte(at) != _FEED or empty == width:
            return declined
        at += 1
    return table if at == len(text) else declined

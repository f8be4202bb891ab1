"""Guessing the code page of a few words.

A table's only text is some titles and labels, too little for a library that goes by the statistics of prose. So each
code page is charged for how unusual the characters are that it makes of the bytes, in about the bits that they take.
"""

import re
from collections.abc import Callable, Sequence

_NONSENSE = 24.0
_COMMON_HANZI = set(
    "时间時間通道肌电電号號信手腕指掌臂肘膝踝屈伸握拳休息放松鬆张張开開合捏抓旋转轉内內外左右上下前后後大小中食拇动動作"
    "标標签簽类類别別数數据據值采採样樣点點率角度力二三头頭静靜止状狀态態次一的"
)
_COMMON_HANGUL = set("시간채널근전도신호손목가락팔주먹펴기휴식굽힘엄지검중약동작라벨이두삼좌우각값번의")
# Finals, vowels and initials by their place in Unicode's order; most syllables in use are made of these.
_PLAIN_FINALS, _PLAIN_VOWELS, _TENSE_INITIALS = (
    {0, 1, 4, 8, 16, 17, 21},
    {0, 1, 4, 5, 6, 8, 13, 18, 20},
    {1, 4, 8, 10, 13},
)


def likeliest_code_page(words: Sequence[bytes]) -> str:
    def cost(code_page: str) -> float:
        texts = (word.decode(code_page, errors="replace") for word in words)
        return sum(_COSTS[code_page](text, at) for text in texts for at, each in enumerate(text) if not each.isascii())

    return min(_COSTS, key=cost)


def _western(text: str, at: int) -> float:
    if text[at] in "µ°²³±":
        return 4
    return _NONSENSE / 2 if not text[at].isalpha() else 5 if text[max(0, at - 1) : at].isascii() else 10


def _alphabet(common: str, letters: str, rarity: float = 0.0) -> Callable[[str, int], float]:
    def cost(text: str, at: int) -> float:
        letter, before = text[at], text[max(0, at - 1) : at]
        if not re.match(letters, letter.lower()):
            return _NONSENSE / 2
        is_odd = (letter.isupper() and before.islower()) or bool(re.search("[A-Za-z]", text[max(0, at - 1) : at + 2]))
        return (4.0 if letter.lower() in common else 6.5) + letter.isupper() + 6 * is_odd + rarity

    return cost


def _ideographs(code_page: str, common: range, rare: range) -> Callable[[str, int], float]:
    """Each of these code pages has its common characters in one range of codes, and the rare ones in another."""

    def cost(text: str, at: int) -> float:
        code = int.from_bytes(text[at].encode(code_page, errors="replace"))
        is_kana = code_page == "cp932" and "\u3041" <= text[at] <= "\u30fc"
        is_standard = code_page != "gb18030" or code & 0xFF > 0xA0
        if text[at] in _COMMON_HANZI or is_kana:
            return 8
        is_punctuation = "\u3000" <= text[at] <= "\u3011" or "\uff01" <= text[at] <= "\uff5e"
        return 12 if is_punctuation or (is_standard and code in common) else 17 if code in rare else _NONSENSE

    return cost


def _korean(text: str, at: int) -> float:
    if not "\uac00" <= text[at] <= "\ud7a3" or min(text[at].encode("cp949")) <= 0xA0:
        return _NONSENSE
    initial, rest = divmod(ord(text[at]) - 0xAC00, 21 * 28)
    is_plain = initial not in _TENSE_INITIALS and rest // 28 in _PLAIN_VOWELS and rest % 28 in _PLAIN_FINALS
    return 7 if text[at] in _COMMON_HANGUL else 10.5 if is_plain else 15


_COSTS = {
    "cp1252": _western,
    "cp1251": _alphabet("оеаинтсрвлкмдпуяь", "[а-яёіїєґ]"),  # noqa: RUF001
    "cp1253": _alphabet("αοιετνηρκσςμπλάέίόή", "[ά-ώ]", rarity=0.5),
    "gb18030": _ideographs("gb18030", range(0xB0A1, 0xD7FA), range(0xD8A1, 0xF7FF)),
    "cp932": _ideographs("cp932", range(0x889F, 0x9873), range(0x989F, 0xEAA5)),
    "big5": _ideographs("big5", range(0xA440, 0xC67F), range(0xC940, 0xF9D6)),
    "cp949": _korean,
}

"""What a channel's title and unit say that it measures."""

import re
import unicodedata
from functools import lru_cache

EMG = "emg"
MUSCLE = "muscle"  # named after one, without saying EMG
COUNTER, CLOCK, DIGITAL, LABEL = "counter", "clock", "digital", "label"

# A word of these settles the matter even beside `EMG`, which may be the name of the sensor that also gives it.
_SURE_WORDS = {
    "accelerometer": r"acc(?:el(?:er[a-z]+)?|l)?[xyz]?",
    "gyroscope": r"gyr(?:o(?:scope)?)?[xyz]?",
    "magnetometer": r"magnetometer|magn?[xyz]",
    "orientation": r"quat(?:ernion)?[wxyz]?|euler|orientation|roll|pitch|yaw",
    COUNTER: r"n?seq|sequence|counter|packet|package",
    CLOCK: r"timestamps?|unix|unixtime",
    DIGITAL: r"trig(?:ger)?s?|ttl|sync|digital|dio",
}
_WORDS = {
    "angle": r"angles?|angolo|winkel|gonio[a-z]*|gon|glove|encoder",
    "force": r"forces?|kraft|load(?:cell)?|grf|fsr|dynamometer|pressure",
    "moment": r"moments?|torques?",
    "ecg": r"e[ck]g",
    "eeg": r"eeg",
    "eog": r"[hv]?eog",
    "temperature": r"temp(?:erature)?",
    DIGITAL: r"markers?|status|stim|button|(?:foot)?switch",
    "other": r"imu|eda|gsr|ppg|bvp|spo|resp(?:iration)?|pzt|lux|battery|rssi|impedance|microphone|audio|position|"
    r"velocity|speed|displacement|length|thickness|fascicle|pennation|cop[xyz]?|target",
}
_WHOLE_TITLES = {
    "accelerometer": r"a ?[xyz]",
    "gyroscope": r"g ?[xyz]",
    "magnetometer": r"magn? [xyz]",
    "orientation": r"q ?[wxyz]",
    "force": r"f ?[xyz]",
    "moment": r"m ?[xyz]",
}
_UNITS = {
    "accelerometer": r"m?g|m?m/s(?:\^?2|/s)",
    "gyroscope": r"(?:deg(?:rees)?|°|rad)/s(?:ec)?|dps",
    "magnetometer": r"[uμm]t|gauss",
    "temperature": r"(?:deg|°)[cf]|celsius",
    "angle": r"deg(?:rees?)?|°|rad(?:ians?)?",
    "force": r"k?n|newtons?|kgf?|lb[sf]?",
    "moment": r"n[.*·-]?mm?",
    "position": r"[mc]?m",
}
_UNITS_OF_EMG = re.compile(
    r"|(?:[muμn]|milli|micro)?v(?:olts?)?(?:rms)?|a\.?u|adc|adu|counts?|bits?|lsb|raw|nu|%(?:mvc)?|n/?a|none|unknown|[-?*]"
)
_MUSCLE = re.compile(
    r"(?:[bt]r?icep|[bt]ric?$|bic$|delt|trap|pect|pec$|lat+is|brach|flex$|flexor|ext$|extensor|pronat|supinat|[a][bd]duct|"
    r"palmaris|inteross|lumbric|thenar|hypothenar|ancon|infrasp|suprasp|serrat|teres|rhomb|sternocl|masset|temporalis|"
    r"frontalis|zygomatic|corrugat|orbicul|digastr|erector|multifid|longissim|obliq|rect$|rectus|glut|tensor|sartor|"
    r"gracil|vast|quad$|quadricep|hamstr|semit|semim|tib$|tibial|gastro|sol$|soleus|perone|fibularis|oppon)[a-z]*|"
    r"[lr]?(?:ta|gm|gl|mg|lg|sol|vl|vm|rf|bf|st|bb|tb|fc[ru]|ec[ru][lb]?|fd[spi]|edc?|fp[lb]|ap[lb]|adm|scm|tfl|gmax|gmed)"
)
_SIDE = re.compile(r"[lr]|[lr]t|left|right|dx|sx|li|re")
_WORD = re.compile(r"[A-Z]{2,}(?![a-z]{2})|[A-Z]?[a-z]+|[A-Z]")


@lru_cache(maxsize=4096)  # a manifest's files repeat their titles
def kind_of(title: str, unit: str = "") -> str:
    """`EMG`, `MUSCLE`, the name of another kind of stream, or '' if neither title nor unit tells."""
    unit = unicodedata.normalize("NFKC", unit).casefold().replace(" ", "").strip("()[].")
    says_emg = "emg" in title.casefold()
    words = [word.lower() for word in _WORD.findall(title[:200])]
    if kind := _match(_UNITS, [unit]):
        return kind
    # The sensor's name comes before a colon, and is the user's own.
    own = [word.lower() for word in _WORD.findall(title[:200].rpartition(":")[2])]
    if (kind := _match(_SURE_WORDS, own)) and not (says_emg and unit and _UNITS_OF_EMG.fullmatch(unit)):
        return kind
    if says_emg:
        return EMG
    if "temp" in words and any(map(_SIDE.fullmatch, words)):  # the left or right temporalis
        return MUSCLE
    if kind := _match(_WHOLE_TITLES, [" ".join(own)]) or _match(_SURE_WORDS, words) or _match(_WORDS, words):
        return kind
    if not _UNITS_OF_EMG.fullmatch(unit):
        return "other"
    return MUSCLE if any(map(_MUSCLE.fullmatch, words)) else ""


def _match(patterns: dict[str, str], words: list[str]) -> str:
    return next((kind for kind, form in patterns.items() if any(re.fullmatch(form, word) for word in words)), "")

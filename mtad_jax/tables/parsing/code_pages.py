"""Tells a file's code page from a few words, as in its header. Statistical detectors need far more text."""

import itertools
import re
import unicodedata

# The usual letters of some languages, and their rare ones. The words must keep to one language.
_WESTERN = ("äöüß ", "éèàç êâîôûëïùœ", "áéíóúñ ü", "ãõçáéíóúâê ôà", "àèé ìòù", "åäö é", "åæø é")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": ("ąćęłńóśż ź", "áčéěířšůýž ďňóťúľĺŕôä", "áéíóöőúüű ", "ăâîşţ ", "čćšžđ "),
    "cp1254": ("çğıöşü âî",),
}
_SCRIPTS = {"cp1251": ("CYRILLIC", "аеёиоуыэюяіїє"), "cp1253": ("GREEK", "αεηιουωάέήίόύώ")}
# The first bytes of each script's common characters.
_COMMON = {"gbk": range(0xB0, 0xD8), "cp932": range(0x82, 0x99), "cp949": range(0xB0, 0xC9), "big5": range(0xA4, 0xC7)}
_SYMBOLS = "°µ²³€£§±·×‰–—‘’“”\xa0º№"
_HEADINGS = re.compile(
    "时间|温度|压力|流量|日期|电|時間|時刻|日時|圧力|溫度|壓力|電|시간|온도|압력|유량|전압|전류|날짜|врем|дата|темп|давл|расход|θερμ|πίεσ"
    "|čas|průt|napět|výk|otáč|rychlost|teplot|tlak|czas|ciśn|przep|wilgo|napię|prąd|idő|hőm|nyomás|sıcak|basınç|zaman"
)
_ODD = 4.0


def _symbols_cost(word: str) -> float:
    """Symbols stand beside words, and never among their letters."""
    odd = [mark for mark in word if not mark.isascii() and not mark.isalpha() and mark not in _SYMBOLS]
    return _ODD * (len(odd) + len(re.findall(r"[^\W\d²³]{2}[²³±£·×§][^\W\d]|^[³£±¹][^\W\d]{2}", word)))


def _letters(word: str) -> list[str]:
    return [letter for letter in word if letter.isalpha() and not letter.isascii() and letter not in _SYMBOLS]


def _case_cost(word: str) -> float:
    return _ODD * sum(
        letter.islower() and after.isupper() and not after.isascii() for letter, after in itertools.pairwise(word)
    )


def _latin_cost(words: list[str], alphabets: tuple[str, ...]) -> float:
    def in_language(alphabet: str) -> float:
        usual, rare = alphabet.split(" ")
        return sum(
            0.5 if letter in usual else 1.5 if letter in rare else _ODD
            for word in words
            for letter in _letters(word.lower())
        )

    accents_alone = sum(max(2 * len(_letters(word)) - len(word) - 1, 0) for word in words)
    return min(map(in_language, alphabets)) + 2 * accents_alone


def _script_cost(word: str, script: str, vowels: str) -> float:
    in_script = [letter for letter in _letters(word) if unicodedata.name(letter, "").startswith(script)]
    mixed = bool(in_script and re.search(r"[a-zA-Z][^\W\da-zA-Z_°µ²³º]|[^\W\da-zA-Z_°µ²³º][a-zA-Z]", word))
    unspeakable = len(in_script) > 3 and not set("".join(in_script).lower()) & set(vowels)
    strange = sum(letter.lower() in "ђѓѕјљњћќўџґ" for letter in in_script) + len(_letters(word)) - len(in_script)
    return 0.6 * len(in_script) + _ODD * (mixed + unspeakable + strange)


def _wide_cost(word: str, encoding: str) -> float:
    def cost(letter: str) -> float:
        code = letter.encode(encoding, "replace")
        is_common = (
            len(code) == 2 and code[0] in _COMMON[encoding] and (code[1] > 0xA0 or encoding in ("cp932", "big5"))
        )
        return 1.3 if is_common or letter in "（）℃％、ー" else 1.5 * _ODD

    beside_latin = len(re.findall(r"[a-z][^\0-\x7f][a-z]", word))
    return sum(cost(letter) for letter in word if not letter.isascii()) + _ODD * beside_latin


def _cost(lines: bytes, encoding: str) -> float:
    try:
        text = lines.decode(encoding)
    except UnicodeDecodeError:
        return float("inf")
    words = [word for word in dict.fromkeys(re.split(r"[\0-/:-@\[-`{-\x7f\d]+", text)) if not word.isascii()]
    known = -3.0 * len(set(_HEADINGS.findall(text.lower())))
    if encoding in _COMMON:
        return known + sum(_wide_cost(word, encoding) for word in words)
    known += sum(_symbols_cost(word) + _case_cost(word) for word in words)
    if encoding in _SCRIPTS:
        return known + sum(_script_cost(word, *_SCRIPTS[encoding]) for word in words)
    return known + _latin_cost(words, _ALPHABETS[encoding])


def likeliest_code_page(lines: bytes) -> str | None:
    """None if the lines look like no language that is known here. Ties go to the earlier code page.

    >>> [likeliest_code_page(text.encode(name)) for text, name in (("Größe,°C", "cp1252"), ("уровень", "cp1251"))]
    ['cp1252', 'cp1251']
    """
    costs = {encoding: _cost(lines, encoding) for encoding in (*_ALPHABETS, *_SCRIPTS, *_COMMON)}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] <= 2 * sum(byte > 127 for byte in lines) + _ODD else None

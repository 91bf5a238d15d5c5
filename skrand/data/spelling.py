"""Labels that are one label, typed in two ways."""

import unicodedata
from collections.abc import Iterable


def spelling(label: object, ignore_case: bool) -> str:
    text = str(label)
    key = "".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).split())
    return key.casefold() if ignore_case else key


def check_spelling(labels: Iterable[object], name: str, ignore_case: bool = True) -> None:
    """Refuse labels that look like one label typed in two ways."""
    seen: dict[str, object] = {}
    for label in labels:
        twin = seen.setdefault(spelling(label, ignore_case), label)
        if twin is not label:
            look_alike = len({unicodedata.normalize("NFC", str(x)) for x in (twin, label)}) == 1
            pair = " and ".join(map(ascii if look_alike else repr, (twin, label)))
            raise ValueError(
                f"{name} has the labels {pair}, which differ only in case, spaces or type. Spell "
                "them alike if they are the same, or rename one if they are not."
            )

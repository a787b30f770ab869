"""Text that looks the same to a person, and differs to a computer."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

# Soft hyphens, zero-width spaces and joiners, and marks of direction come with pasted text.
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff]")


def visible(text: str) -> str:
    """Remove invisible characters, and give each accented letter one spelling."""
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def look_alikes(labels: Iterable[Any]) -> tuple[str, str] | None:
    """Find two labels that differ only in letter case, spaces or a final point."""
    spellings: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            plain = "".join(visible(label).split()).casefold().removesuffix(".")
            if spellings.setdefault(plain, label) != label:
                return spellings[plain], label
    return None

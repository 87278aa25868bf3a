"""Compare text as a person who types it would."""

import unicodedata

# Unicode does not decompose letters with a stroke or these ligatures, so they are listed here.
_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe"})


class Search:
    """Its methods take ids that have been `folded`."""

    def __init__(self, typed: str) -> None:
        self.words = folded(typed).split()
        self.exact = folded(typed).strip() or None

    def finds(self, stream: str) -> bool:
        return all(map(stream.__contains__, self.words))


def folded(text: str) -> str:
    """With no case and no accents, so that "zurich" is in "Zürich" however that was composed."""
    if text.isascii():
        return text.lower()
    apart = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    return "".join(char for char in apart if not unicodedata.combining(char)).translate(_PLAIN)

"""The manner and the place of articulation of the ARPAbet's phones, with TIMIT's additions."""

from collections.abc import Iterable

FEATURES = {
    "manner": {
        "vowel": "aa ae ah ao aw ax ax-h axr ay eh er ey ih ix iy ow oy uh uw ux",
        "stop": "b d dx g k p q t",
        "affricate": "ch jh",
        "fricative": "dh f hh hv s sh th v z zh",
        "nasal": "em en eng m n ng nx",
        "approximant": "el l r w y",
    },
    "place": {
        "labial": "b em f m p v w",
        "dental": "dh th",
        "alveolar": "d dx el en l n nx r s t z",
        "palatal": "ch jh sh y zh",
        "velar": "eng g k ng",
        "glottal": "hh hv q",
        "front": "ae eh ey ih iy",
        "central": "ah aw ax ax-h axr ay er ix ux",
        "back": "aa ao ow oy uh uw",
    },
}


def classes_by(feature: str, phones: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Case and stress marks are ignored. A class may come out empty."""
    plain = {phone: phone.lower().rstrip("012") for phone in phones}
    return {
        name: tuple(phone for phone in plain if plain[phone] in members.split())
        for name, members in FEATURES[feature].items()
    }

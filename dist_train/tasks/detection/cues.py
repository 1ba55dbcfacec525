"""Where in the spectrum a class of phones has its cues, for filters that start from that knowledge.

The bands are round figures for adults, after Stevens, "Acoustic phonetics", and Peterson and
Barney, "Control methods used in a study of the vowels".
"""

from collections.abc import Sequence
from typing import TypeAlias

from dist_train.corpus.phone_classes import classes_by

Band: TypeAlias = tuple[float, float]  # hertz

DENSITY = 2.0  # of the filters inside the bands, over that outside
VOICE_BAR = (80, 300)

# By manner, and then by place; "" is for every place.
CUES: dict[str, dict[str, list[Band]]] = {
    "vowel": {  # the first two formants
        "front": [(250, 850), (1700, 2900)],
        "central": [(450, 900), (1100, 1900)],
        "back": [(300, 1400)],
    },
    "approximant": {  # their formants, with the low third of /r/
        "": [(250, 550)],
        "labial": [(550, 1000)],
        "alveolar": [(900, 2000)],
        "palatal": [(2000, 3200)],
    },
    "nasal": {  # the murmur, and the zero of the closed mouth
        "": [(200, 450)],
        "labial": [(750, 1250)],
        "alveolar": [(1450, 2200)],
        "velar": [(2000, 3500)],
    },
    **{
        manner: {  # voicing, and the peak of the burst or of the noise
            "": [VOICE_BAR],
            "labial": [(500, 1500)] if manner == "stop" else [(1500, 8000)],
            "dental": [(1500, 8000)],
            "alveolar": [(3500, 8000)],
            "palatal": [(2000, 4500)],
            "velar": [(1500, 3500)],
            "glottal": [(500, 3000)],
        }
        for manner in ("stop", "affricate", "fricative")
    },
}


def cue_bands(phones: Sequence[str]) -> tuple[Band, ...]:
    """The bands of all these phones; none for phones outside the ARPAbet."""
    places = classes_by("place", phones) | {"": tuple(phones)}
    bands = {
        band
        for manner, members in classes_by("manner", phones).items()
        for place, own in CUES[manner].items()
        if set(members) & set(places[place])
        for band in own
    }
    return tuple(sorted(bands))

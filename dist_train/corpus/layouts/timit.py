"""TIMIT as a corpus of phones: TRAIN and TEST, then dialect, speaker, and .WAV with .PHN."""

import re
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.text import Line, read_lines
from dist_train.corpus.folding import Folding, folded
from dist_train.corpus.layouts.sets import read_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, by_id, children, require_ids
from dist_train.corpus.utterance import Layout, Utterance, whole_file

DESCRIPTION = "TIMIT (TRAIN/DR1/SPEAKER/*.PHN, perhaps under TIMIT/)"

# Lee and Hon (1989) model 48 phones, and score 39.
# fmt: off
PHONES = (
    "aa", "ae", "ah", "ao", "aw", "ax", "ay", "b", "ch", "cl", "d", "dh", "dx", "eh", "el", "en",
    "epi", "er", "ey", "f", "g", "hh", "ih", "ix", "iy", "jh", "k", "l", "m", "n", "ng", "ow",
    "oy", "p", "r", "s", "sh", "sil", "t", "th", "uh", "uw", "v", "vcl", "w", "y", "z", "zh",
)
TO_48: Folding = {
    "ax-h": "ax", "axr": "er", "em": "m", "eng": "ng", "hv": "hh", "nx": "n", "ux": "uw",
    "pcl": "cl", "tcl": "cl", "kcl": "cl", "bcl": "vcl", "dcl": "vcl", "gcl": "vcl",
    "h#": "sil", "pau": "sil", "q": None,
}
TO_39: Folding = {
    "ao": "aa", "ax": "ah", "el": "l", "en": "n", "ix": "ih", "zh": "sh",
    "cl": "sil", "vcl": "sil", "epi": "sil",
}
CORE_TEST_SPEAKERS = {
    "fdhc0", "felc0", "fjlm0", "fmgd0", "fmld0", "fnlp0", "fpas0", "fpkt0", "mbpm0", "mcmj0",
    "mdab0", "mgrt0", "mjdh0", "mjln0", "mjmp0", "mklt0", "mlll0", "mlnt0", "mnjm0", "mpam0",
    "mtas1", "mtls0", "mwbt0", "mwew0",
}
DEV_SPEAKERS = {  # Halberstadt (1998)
    "fadg0", "faks0", "fcal1", "fcmh0", "fdac1", "fdms0", "fdrw0", "fedw0", "fgjd0", "fjem0",
    "fjmg0", "fjsj0", "fkms0", "fmah0", "fmml0", "fnmr0", "frew0", "fsem0", "majc0", "mbdg0",
    "mbns0", "mbwm0", "mcsh0", "mdlf0", "mdls0", "mdvc0", "mers0", "mgjf0", "mglb0", "mgwt0",
    "mjar0", "mjfc0", "mjsw0", "mmdb1", "mmdm2", "mmjr0", "mmwh0", "mpdf0", "mrcs0", "mreb0",
    "mrjm4", "mrjr0", "mroa0", "mrtk0", "mrws1", "mtaa0", "mtdt0", "mteb0", "mthc0", "mwjg0",
}
# fmt: on
LABELS = {*PHONES, *TO_48} - {"cl", "vcl", "sil"}  # the 61 of the .PHN files

# All speakers read the SA sentences, which would put test text into training. A name with a
# second dot is a copy's by-product, such as SX1.WAV.wav or ._SX1.WAV.
SENTENCE = r"(?!sa\d)[^.]+"
PHN_LINE = re.compile(r"\d+\s+\d+\s+(\S+)")


def matches(folder: Path) -> bool:
    return bool(_speakers(folder, "train|test"))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    tested = _speakers(settings.path, "test")
    available = {
        "train": _speakers(settings.path, "train"),
        "dev": [each for each in tested if each.name.lower() in DEV_SPEAKERS],
        "test": [each for each in tested if each.name.lower() in CORE_TEST_SPEAKERS],
    }
    # The speakers that choose the model must not also test it.
    names = (*settings.sets_of("dev"), *settings.sets_of("test"))
    taken = [each for name in names for each in available.get(name, [])]
    available["full_test"] = [each for each in tested if each not in taken]
    present = {name: each for name, each in available.items() if each}
    return Layout(
        sets=read_sets(present, settings, _read_set, problems),
        lexicon={phone: [(phone,)] for phone in PHONES},
        silence_phone="sil",
        scores_silence=True,
        folding=TO_39,
    )


def _speakers(folder: Path, part: str) -> list[Path]:
    roots = [folder, *children([folder], "timit")]
    dialects = children(children(roots, part), r"dr\d+")
    files = children(children(dialects, r"[^.]+"), rf"{SENTENCE}\.(wav|phn)")
    return sorted({path.parent for path in files})


def _read_set(speakers: list[Path], problems: Problems) -> list[Utterance]:
    def files(suffix: str) -> Table:
        paths = children(speakers, rf"{SENTENCE}\.{suffix}")
        return by_id((Line(str(path), str(path)) for path in paths), _id_and_path, problems)

    audio, texts = files("wav"), files("phn")
    require_ids(audio, texts, ".PHN file", problems)
    require_ids(texts, audio, ".WAV file", problems)
    phones = {}
    for key, line in texts.items():
        with problems.catching():  # one file's fault must not hide those of the others
            phones[key] = _read_phones(Path(line.text), problems)
    paths = {key: Path(line.text) for key, line in audio.items() if key in texts}
    return [
        whole_file(key, path.parent.name.lower(), path, phones.get(key, ()), texts[key].place)
        for key, path in paths.items()
    ]


def _id_and_path(path: str) -> tuple[str, str]:
    return f"{Path(path).parent.name}_{Path(path).stem}".lower(), path


def _read_phones(path: Path, problems: Problems) -> tuple[str, ...]:
    if not (lines := read_lines(path)):
        problems.add(path, "has no phones")
    labels = []
    for place, text in lines:
        if not (found := PHN_LINE.fullmatch(text)):
            problems.add(place, "expected: first sample, last sample and phone")
        elif found[1].lower() not in LABELS:
            problems.add(place, f"'{found[1]}' is not one of TIMIT's {len(LABELS)} phones")
        else:
            labels.append(found[1].lower())
    return tuple(folded(labels, TO_48))

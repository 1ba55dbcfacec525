"""Finding the lexicon and the language model that lie beside a corpus's lists."""

from collections.abc import Sequence
from pathlib import Path

from dist_train.common.errors import UserError
from dist_train.common.text import read_lines
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import children, first_file
from dist_train.corpus.utterance import Layout, Utterance

FOLDERS = (".", "dict", "local/dict", "local/dict_nosp", "lang", "local", "etc")
LEXICONS = (r"lexicon\.txt", r"lexiconp\.txt", r"[^.].*\.dict?")
LANGUAGE_MODELS = (r"lm\.arpa", r"lm\.arpa\.gz", r"[^.].*\.(arpa|lm)(\.gz)?")


def with_files_beside(
    sets: dict[str, list[Utterance]], roots: Sequence[Path], settings: CorpusSettings
) -> Layout:
    folders = [root / folder for root in roots for folder in FOLDERS]
    needs_lexicon = not (settings.letters or settings.whole_words)
    lexicon = (settings.lexicon or _only(folders, LEXICONS, "lexicon")) if needs_lexicon else None
    return Layout(
        sets,
        lexicon,
        fillers=lexicon and first_file([lexicon.with_suffix(".filler")]),
        language_model=settings.language_model or _only(folders, LANGUAGE_MODELS, "language_model"),
        silence_phone=next(iter(_phones_beside(lexicon, "optional_silence.txt")), None),
        noise_phones=frozenset(_phones_beside(lexicon, "silence_phones.txt")),
    )


def _only(folders: Sequence[Path], patterns: Sequence[str], key: str) -> Path | None:
    for pattern in patterns:
        for folder in folders:
            found = [path for path in children([folder], pattern) if path.is_file()]
            if len(found) > 1:
                names = " and ".join(path.name for path in found)
                raise UserError(f"{folder}: holds {names}; name one with corpus.{key}")
            if found:
                return found[0]
    return None


def _phones_beside(lexicon: Path | None, name: str) -> list[str]:
    path = lexicon and first_file([lexicon.parent / name])
    return [phone for line in read_lines(path) for phone in line.text.split()] if path else []

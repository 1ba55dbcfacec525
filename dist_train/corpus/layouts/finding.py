"""Finding the lexicon and the language model that lie beside a corpus's lists."""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from dist_train.common.errors import UserError, checking
from dist_train.common.text import read_lines
from dist_train.corpus.lexicon import read_pronunciations
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import VISIBLE, children, first_file
from dist_train.corpus.utterance import Layout, Utterance

log = logging.getLogger(__name__)

FOLDERS = (".", "dict", "local/dict", "local/dict_nosp", "lang", "local", "etc")
LEXICONS = (r"lexicon\.txt", r"lexiconp\.txt", r"[^.].*\.dict?", r"[^.].*[-_]lexicon\.txt")
LANGUAGE_MODELS = (r"lm\.arpa", r"lm\.arpa\.gz", r"[^.].*\.(arpa|lm)(\.gz)?")


def with_lexicon_and_lm(
    sets: dict[str, list[Utterance]],
    roots: Sequence[Path],
    settings: CorpusSettings,
    own_roots: Sequence[Path] | None = None,
) -> Layout:
    """Search the usual folders of `roots`, then any subfolder of `own_roots` (by default all)."""

    @cache
    def one_level_down(root: Path) -> list[Path]:
        return list(_in_subfolders(root, sets.values()))

    def find(patterns: Sequence[str]) -> list[Path]:
        folders = [root / folder for root in roots for folder in FOLDERS]
        for pattern in patterns:
            for folder in folders:
                if found := _files(children([folder], pattern), pattern):
                    return found
        for root in own_roots or roots:
            for pattern in patterns:
                if found := _files(one_level_down(root), pattern):
                    return found
        return []

    needs_lexicon = not (settings.letters or settings.whole_words)
    lexicon = (settings.lexicon or _only_lexicon(find(LEXICONS))) if needs_lexicon else None
    return Layout(
        sets,
        lexicon and (settings.lexicon or _with_probabilities(lexicon)),
        fillers=lexicon and first_file([lexicon.with_suffix(".filler")]),
        language_model=settings.language_model or _smallest_model(find(LANGUAGE_MODELS)),
        silence_phone=next(iter(_phones_beside(lexicon, "optional_silence.txt")), None),
        noise_phones=frozenset(_phones_beside(lexicon, "silence_phones.txt")),
    )


def _in_subfolders(root: Path, sets: Iterable[list[Utterance]]) -> Iterator[Path]:
    """The entries of `root`'s subfolders, skipping trained models and the long audio folders."""
    parents = {each.recording.path.parent for own in sets for each in own}
    audio = {folder.resolve() for folder in parents}
    for folder in children([root], VISIBLE):
        with suppress(UserError, OSError):  # a closed folder, such as lost+found
            if folder.resolve() not in audio and not (folder / "model.json").exists():
                yield from children([folder], r"[^.].*")


def _files(paths: Iterable[Path], pattern: str) -> list[Path]:
    """The files among `paths` whose names match. Links to one file count once."""
    distinct: dict[Path, Path] = {}
    for path in paths:
        if re.fullmatch(pattern, path.name, re.IGNORECASE) and path.is_file():
            distinct.setdefault(path.resolve(), path)
    return list(distinct.values())


def _named(paths: Sequence[Path]) -> tuple[str, list[str]]:
    """The folder that holds all the paths, and their names relative to it."""
    folder = os.path.commonpath([path.parent for path in paths]) or "."
    return folder, [os.path.relpath(path, folder) for path in paths]


def _only_lexicon(found: Sequence[Path]) -> Path | None:
    if len(found) > 1:
        folder, names = _named(found)
        raise UserError(f"{folder}: holds {' and '.join(names)}; name one with corpus.lexicon")
    return next(iter(found), None)


def _with_probabilities(lexicon: Path) -> Path:
    """Prefer Kaldi's lexiconp.txt to its lexicon.txt, unless one was edited without the other."""

    def pronunciations(path: Path) -> dict[str, set[tuple[str, ...]]]:
        with checking() as problems:
            found = read_pronunciations(path, problems)
        return {word: set(ways) for word, ways in found.items()}

    if lexicon.name.lower() == "lexicon.txt":
        for weighted in children([lexicon.parent], r"lexiconp\.txt"):
            with suppress(UserError):  # the faults of lexicon.txt are reported when it is read
                if pronunciations(weighted) == pronunciations(lexicon):
                    return weighted
    return lexicon


def _smallest_model(found: Sequence[Path]) -> Path | None:
    by_size = sorted(found, key=lambda path: path.stat().st_size)
    if len(by_size) > 1:
        folder, (smallest, *others) = _named(by_size)
        log.warning(
            f"{folder}: the first pass takes the smallest language model, {smallest}; "
            f"corpus.language_model or corpus.rescoring_model can name another: {', '.join(others)}"
        )
    return next(iter(by_size), None)


def _phones_beside(lexicon: Path | None, name: str) -> list[str]:
    path = lexicon and first_file([lexicon.parent / name])
    return [phone for line in read_lines(path) for phone in line.text.split()] if path else []

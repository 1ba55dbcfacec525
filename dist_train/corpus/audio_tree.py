"""The audio files under a folder, and finding one by the name that a list gives it."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path, PurePosixPath

from dist_train.corpus.audio_names import is_audio_name, without_copies
from dist_train.corpus.tables import VISIBLE

log = logging.getLogger(__name__)

DEEPEST = 8  # folders below the root
AUDIO_FOLDERS = (".", "clips", "wavs", "wav", "audio")  # where a relative path may start
FIRST_MICROPHONE = "_mic1"  # VCTK has two recordings for each transcript


def files_under(root: Path, deepest: int = DEEPEST) -> Iterator[Path]:
    """The visible files, in order. Links are followed, but no folder is entered twice."""
    entered: set[str] = set()

    def walk(folder: Path, depth: int) -> Iterator[Path]:
        if (real := os.path.realpath(folder)) in entered:
            return
        entered.add(real)
        try:
            with os.scandir(folder) as listing:
                visible = [each for each in listing if re.fullmatch(VISIBLE, each.name)]
        except OSError as error:
            log.warning("%s: cannot be read: %s", folder, error.strerror)
            return
        for entry in sorted(visible, key=lambda each: each.name):
            path = folder / entry.name
            if not (path.is_dir() if entry.is_symlink() else entry.is_dir()):
                yield path
            elif depth < deepest:
                yield from walk(path, depth + 1)

    return walk(root, 0)


def composed(path: Path, root: Path) -> PurePosixPath:
    """A path from the root on, with its accents composed, as they are in text that was read."""
    return PurePosixPath(unicodedata.normalize("NFC", "/".join(path.parts[len(root.parts) :])))


class AudioTree:
    """An index of the audio under a root. The folders are read when they are first needed."""

    def __init__(self, root: Path) -> None:
        self.root = root

    @cached_property
    def files(self) -> list[Path]:
        return list(files_under(self.root))

    @cached_property
    def audio(self) -> dict[Path, PurePosixPath]:
        """Each audio file, with its path from the root."""
        return {path: composed(path, self.root) for path in self.files if is_audio_name(path.name)}

    @cached_property
    def _folders(self) -> set[PurePosixPath]:
        parents = {each.parent for each in self.audio.values()}
        return {folder for each in parents for folder in (each, *each.parents)}

    @cached_property
    def _folder_names(self) -> set[str]:
        return {folder.name for folder in self._folders}

    @cached_property
    def _by_stem_and_folder(self) -> dict[tuple[str, str], list[Path]]:
        index = defaultdict(list)
        for path, relative in self.audio.items():
            for stem in {relative.stem, relative.stem.removesuffix(FIRST_MICROPHONE)}:
                for folder in {"", *relative.parts[:-1]}:
                    index[stem, folder].append(path)
        return index

    def scope(self, listing: Path) -> PurePosixPath:
        """The nearest folder around a list that has audio, which is what the list is about."""
        inside = composed(listing, self.root).parents if listing.is_relative_to(self.root) else ()
        return next((each for each in inside if each in self._folders), PurePosixPath())

    def candidates(self, name: str, scope: PurePosixPath) -> list[Path]:
        """The files in `scope` that a name fits best.

        It may lack its suffix and its folders, or have the folders of another machine. But those
        of its folders that the tree has must be the file's.
        """
        given = PurePosixPath(name.replace("\\", "/"))
        stem = given.stem if is_audio_name(given.name) else given.name
        folders = {*scope.parts, *self._folder_names.intersection(given.parts[:-1])}
        fewest = min((self._by_stem_and_folder.get((stem, f), []) for f in {"", *folders}), key=len)
        found = [
            path
            for path in fewest
            if folders.issubset(self.audio[path].parts) and self.audio[path].is_relative_to(scope)
        ]
        if len(found) < 2:
            return found
        usual = [scope / folder / given.parent for folder in AUDIO_FOLDERS]
        found = [path for path in found if self.audio[path].name == given.name] or found
        return without_copies([path for path in found if self.audio[path].parent in usual] or found)

    def find(self, name: str, scope: PurePosixPath, named_as: dict[Path, str]) -> Path | None:
        """The file that a name means, if there is one. Raises ValueError where that is in doubt.

        `named_as` keeps what the list has called each file, so that two folders do not share one.
        """
        if not (found := self.candidates(name, scope)):
            return None
        if len(found) > 1:
            raise ValueError(
                f"'{name}' may be {found[0]} or {found[1]}; give the name its folder, or name "
                "the audio's with corpus.audio"
            )
        first = named_as.setdefault(found[0], name)
        if PurePosixPath(first).parent != PurePosixPath(name).parent:
            raise ValueError(f"'{name}' and '{first}' cannot both be {found[0]}")
        return found[0]

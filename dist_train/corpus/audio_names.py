"""Telling audio files by their names."""

from collections.abc import Iterable
from pathlib import Path

# The plainest come first.
SUFFIXES = (
    *(".wav", ".flac", ".sph", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au"),
    *(".aifc", ".bwf", ".caf", ".nist", ".rf64", ".snd", ".w64", ".wave"),
    *(".ape", ".shn", ".tta", ".wv"),
    *(".3ga", ".aac", ".ac3", ".amr", ".awb", ".m4a", ".m4b", ".mka", ".mp2", ".mpga", ".oga"),
    *(".spx", ".weba", ".wma"),
    *(".3g2", ".3gp", ".3gpp", ".asf", ".avi", ".flv", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4"),
    *(".mpeg", ".mpg", ".mts", ".ogv", ".ts", ".webm", ".wmv"),
)


def is_audio_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def audio_files(folder: Path) -> list[Path]:
    """The folder's audio files, without hidden ones such as the ._NAME.wav that a Mac leaves."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return without_copies(p for p in paths if is_audio_name(p.name) and not p.name.startswith("."))


def without_copies(audio: Iterable[Path]) -> list[Path]:
    """Of files that differ only in suffix, as converting leaves them, keep the plainest format."""
    best: dict[Path, Path] = {}
    for path in audio:
        name = path.with_suffix("")
        best[name] = min(best.get(name, path), path, key=_rank)
    return list(best.values())


def _rank(path: Path) -> int:
    return next(n for n, suffix in enumerate(SUFFIXES) if path.name.lower().endswith(suffix))

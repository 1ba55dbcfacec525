"""Kaldi data directories: wav.scp and text, with utt2spk and segments if they are there."""

import math
from pathlib import Path

from dist_train.common.errors import Problems
from dist_train.common.text import Line, read_lines
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, by_id, choose_sets, first_file, id_first, require_ids
from dist_train.corpus.utterance import Layout, Recording, Utterance

DESCRIPTION = "Kaldi (wav.scp, train/wav.scp or data/train/wav.scp)"
LEXICON_FOLDERS = (".", "dict", "local/dict", "local/dict_nosp", "lang")
LANGUAGE_MODELS = ("lm.arpa", "lm.arpa.gz", "local/lm.arpa", "local/lm.arpa.gz")


def matches(folder: Path) -> bool:
    return (folder / "wav.scp").is_file() or bool(_data_directories(folder))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    if (settings.path / "wav.scp").is_file():
        available = {settings.train: settings.path}
        roots = [settings.path, settings.path.absolute().parent]
    else:
        available = _data_directories(settings.path)
        roots = [settings.path, settings.path / "data"]
    lexicon = settings.lexicon or first_file(
        root / folder / name
        for root in roots
        for folder in LEXICON_FOLDERS
        for name in ("lexicon.txt", "lexiconp.txt")
    )
    return Layout(
        sets={
            role: _read_directory(folder, settings.allow_commands, problems)
            for role, folder in choose_sets(available, settings).items()
        },
        lexicon=lexicon,
        language_model=first_file(root / name for root in roots for name in LANGUAGE_MODELS),
        silence_phone=next(iter(_phones_beside(lexicon, "optional_silence.txt")), None),
        noise_phones=frozenset(_phones_beside(lexicon, "silence_phones.txt")),
    )


def _data_directories(folder: Path) -> dict[str, Path]:
    lists = [*folder.glob("data/*/wav.scp"), *folder.glob("*/wav.scp")]
    return {path.parent.name: path.parent for path in lists}


def _phones_beside(lexicon: Path | None, name: str) -> list[str]:
    path = lexicon and first_file([lexicon.with_name(name)])
    return [phone for line in read_lines(path) for phone in line.text.split()] if path else []


def _read_directory(folder: Path, allow_commands: bool, problems: Problems) -> list[Utterance]:
    def table(name: str) -> Table:
        return by_id(read_lines(folder / name), id_first, problems)

    audio_list = "segments" if (folder / "segments").is_file() else "wav.scp"
    scp, texts = table("wav.scp"), table("text")
    audio = table("segments") if audio_list == "segments" else scp
    require_ids(audio, texts, "transcript in text", problems)
    require_ids(texts, audio, f"audio in {audio_list}", problems)
    speakers: Table = {}
    if (folder / "utt2spk").is_file():
        speakers = {key: line for key, line in table("utt2spk").items() if line.text}
        require_ids(texts, speakers, "speaker in utt2spk", problems)

    bases = _path_bases(folder)
    recordings = {key: _recording(scp[key], bases, allow_commands, problems) for key in scp}
    utterances = []
    for key in [key for key in audio if key in texts]:
        name, start, end = key, 0.0, None
        if audio_list == "segments":
            try:
                name, start, end = _parse_segment(audio[key].text, scp)
            except ValueError as error:
                problems.add(audio[key].place, str(error))
                continue
        speaker = speakers[key].text if key in speakers else key
        words = tuple(texts[key].text.split())
        utterances.append(
            Utterance(
                key,
                speaker,
                recordings[name],
                words,
                start,
                end,
                text_place=texts[key].place,
                audio_place=audio[key].place,
            )
        )
    return utterances


def _path_bases(folder: Path) -> list[Path]:
    """Where a relative path may start. The first is the recipe, two folders above data/SET."""
    folder = folder.resolve()
    recipe = folder.parents[1] if folder.parent.name == "data" else Path.cwd()
    return [recipe, Path.cwd(), folder, folder.parent]


def _recording(
    line: Line, bases: list[Path], allow_commands: bool, problems: Problems
) -> Recording:
    if line.text.endswith("|"):
        if not allow_commands:
            problems.add(line.place, "is a command; set corpus.allow_commands=true to run it")
        return Recording(bases[0], command=line.text.removesuffix("|").strip())
    path = first_file(base / line.text for base in bases)
    if path is None:
        problems.add(line.place, f"no such audio file: {line.text or '(none is named)'}")
    return Recording(path or Path(line.text))


def _parse_segment(text: str, scp: Table) -> tuple[str, float, float | None]:
    try:
        name, first, last = text.split()
        start, end = float(first), float(last)
    except ValueError:
        raise ValueError("expected: utterance, recording, start and end in seconds") from None
    if name not in scp:
        raise ValueError(f"the recording '{name}' is not in wav.scp")
    if not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
        raise ValueError(f"the segment runs from {first} to {last}")
    return name, start, None if end == -1 else end

"""The SphinxTrain layout: etc/NAME_SET.fileids and .transcription, with the audio in wav/."""

from pathlib import Path, PurePosixPath

from dist_train.common.errors import Problems, UserError
from dist_train.common.text import Line, read_lines
from dist_train.corpus.findings import note
from dist_train.corpus.layouts.sets import read_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import Table, by_id, first_file, id_last, require_ids
from dist_train.corpus.utterance import Layout, Utterance, whole_file

DESCRIPTION = "Sphinx (etc/NAME_train.fileids)"
AUDIO_SUFFIXES = (".wav", ".WAV", ".flac", ".sph", "")


def matches(folder: Path) -> bool:
    return any(folder.glob("etc/*_*.fileids"))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    etc = settings.path / "etc"
    lists = sorted(etc.glob("*_*.fileids"))
    ending = f"_{settings.sets_of('train')[0]}"
    names = [path.stem.removesuffix(ending) for path in lists if path.stem.endswith(ending)]
    if len(names) > 1:
        raise UserError(f"{etc}: holds several corpora ({', '.join(names)}); keep one")
    name = names[0] if names else lists[0].stem.rpartition("_")[0]
    available = {path.stem.removeprefix(f"{name}_"): path for path in lists}
    models = [etc / f"{name}{suffix}" for suffix in (".lm", ".lm.gz", ".arpa", ".ug.lm")]
    return Layout(
        sets=read_sets(available, settings, _read_set, problems),
        lexicon=first_file([etc / f"{name}.dic"]),
        fillers=first_file([etc / f"{name}.filler"]),
        language_model=first_file(models),
    )


def _read_set(fileids: Path, problems: Problems) -> list[Utterance]:
    transcription, audio_folder = fileids.with_suffix(".transcription"), fileids.parents[1] / "wav"
    audio, texts = _tables(read_lines(fileids), read_lines(transcription), problems)
    require_ids(audio, texts, f"transcript in {transcription.name}", problems)
    require_ids(texts, audio, f"audio in {fileids.name}", problems)
    utterances = []
    for key, (place, relative) in audio.items():
        path = first_file(audio_folder / f"{relative}{suffix}" for suffix in AUDIO_SUFFIXES)
        if path is None:
            problems.add(place, f"no such audio file: {audio_folder / relative}.wav")
        elif key in texts:
            speaker = PurePosixPath(relative).parent.name or key
            words, text_place = texts[key].text.split(), texts[key].place
            utterances.append(whole_file(key, speaker, path, words, text_place, place))
    return utterances


def _tables(files: list[Line], said: list[Line], problems: Problems) -> tuple[Table, Table]:
    """The two lists by id. That is a file's name, with its folders if speakers share names."""
    paths = [_parse_file_id(line.text)[1] for line in files]
    names = [PurePosixPath(path).name for path in paths]
    if len(set(names)) == len(set(paths)):
        return by_id(files, _parse_file_id, problems), by_id(said, _parse_transcript, problems)
    audio = by_id(files, lambda text: (path := _parse_file_id(text)[1], path), problems)
    if len(said) == len(files) and all(
        s.text.endswith(f"({n})") for s, n in zip(said, names, strict=True)
    ):
        note("Names repeat across folders, so the lists are joined line by line, as Sphinx does.")
        return audio, {
            path: Line(s.place, id_last(s.text)[1]) for path, s in zip(paths, said, strict=True)
        }
    return audio, by_id(said, id_last, problems)


def _parse_file_id(text: str) -> tuple[str, str]:
    relative = text.replace("\\", "/")
    return PurePosixPath(relative).name, relative


def _parse_transcript(text: str) -> tuple[str, str]:
    key, words = id_last(text)
    return _parse_file_id(key)[0], words

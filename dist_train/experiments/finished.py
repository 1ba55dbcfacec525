"""Reading finished stages from the folders of runs: their entries, and each utterance's errors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import read_json, reading
from dist_train.common.text import read_lines
from dist_train.corpus.tables import by_id, require_ids
from dist_train.corpus.transcripts import read_transcripts
from dist_train.experiments import names
from dist_train.scoring.word_errors import total_errors


class Rates(BaseModel):
    wer: FiniteFloat | None = None
    per: FiniteFloat | None = None


class Entry(BaseModel):
    """What a comparison needs of a stage's entry."""

    criterion: str
    optimizer: str
    start: str | None
    gaussians: float = Field(ge=1, allow_inf_nan=False)
    train: Rates

    @property
    def discriminative(self) -> bool:
        return self.criterion != "ml"

    @property
    def metric(self) -> str:
        return "wer" if self.train.wer is not None else "per"

    @property
    def train_error(self) -> float:
        return getattr(self.train, self.metric)


@dataclass(frozen=True)
class Stage:
    label: str
    folder: Path
    entry: Entry
    # These three have one item per utterance, in the order of the ids.
    references: tuple[tuple[str, tuple[str, ...]], ...]
    speakers: list[str]
    errors: list[int]


def read_stages(folders: Sequence[Path], role: str) -> list[Stage]:
    entries: dict[Path, Entry] = {}  # a stage that is named twice makes one row
    for folder in folders:
        entries |= _read_entries(folder)
    prefixes = _prefixes(folder.parent for folder in entries)
    return [
        _read_stage(prefixes[folder.parent] + folder.name, folder, entry, role)
        for folder, entry in entries.items()
    ]


def _prefixes(parents: Iterable[Path]) -> dict[Path, str]:
    """As few of the last parts of the runs' paths as tell them apart."""
    runs = set(parents)
    if len(runs) == 1:
        return dict.fromkeys(runs, "")
    depth = 1
    while len({run.parts[-depth:] for run in runs}) < len(runs):
        depth += 1
    return {run: f"{Path(*run.parts[-depth:]).as_posix()}/" for run in runs}


def _read_entries(folder: Path) -> dict[Path, Entry]:
    if not folder.is_dir():
        raise UserError(f"{folder}: {'is not a folder' if folder.exists() else 'no such folder'}")
    if (path := folder / names.RESULT_FILE).exists():
        return {folder.resolve(): _entry(read_json(path, names.VERSION), str(path))}
    if not (path := folder / names.RESULTS_FILE).exists():
        raise UserError(
            f"{folder}: has neither {names.RESULTS_FILE} nor {names.RESULT_FILE}; "
            "it is not a run or a stage, or it has not finished"
        )
    with reading(path):
        stages = dict(read_json(path, names.VERSION)["stages"].items())
    if not stages:
        raise UserError(f"{path}: has no finished stage")
    if unfinished := [name for name in _planned_stages(folder) if name not in stages]:
        raise UserError(
            f"{path}: the run has not finished {', '.join(unfinished)}; "
            "resume it, or name the folders of its finished stages"
        )
    return {
        folder.resolve() / name: _entry(content, f"{path}: stage {name}")
        for name, content in stages.items()
    }


def _planned_stages(run: Path) -> list[str]:
    """results.json grows stage by stage, so only the job shows whether it is whole."""
    if not (path := run / names.JOB_FILE).exists():
        return []
    with reading(path):
        return list(read_json(path, names.VERSION)["settings"]["stages"])


def _entry(content: object, place: str) -> Entry:
    try:
        entry = Entry.model_validate(content)
    except ValidationError as error:
        faults = (": ".join([*map(str, each["loc"]), each["msg"]]) for each in error.errors())
        raise UserError(f"{place}: is damaged ({'; '.join(faults)})") from None
    if entry.train.wer is None and entry.train.per is None:
        raise UserError(f"{place}: has neither a word nor a phone error rate to compare")
    return entry


def _read_stage(label: str, folder: Path, entry: Entry, role: str) -> Stage:
    endings = (names.REFERENCES, names.HYPOTHESES, names.SPEAKERS)
    ref, hyp, utt2spk = (folder / f"{role}.{ending}" for ending in endings)
    if role == "dev" and not ref.exists():
        raise UserError(f"{ref}: no such file; a cross-validated run has only --on test")
    problems = Problems()
    references, hypotheses = read_transcripts(ref, problems), read_transcripts(hyp, problems)
    speakers = by_id(read_lines(utt2spk), _id_and_speaker, problems)
    if not references:
        problems.add(ref, "has no transcripts")
    problems.raise_if_any()
    require_ids(references, hypotheses, f"line in {hyp}", problems)
    require_ids(hypotheses, references, f"line in {ref}", problems)
    require_ids(references, speakers, f"line in {utt2spk}", problems)
    problems.raise_if_any()

    # Labels are matched as written, as the run did: some phone sets tell phones apart by case.
    said = {key: tuple(references[key].text.split()) for key in sorted(references)}
    heard = {key: line.text.split() for key, line in hypotheses.items()}
    errors = [total_errors({key: labels}, heard).errors for key, labels in said.items()]
    return Stage(label, folder, entry, (*said.items(),), [speakers[k].text for k in said], errors)


def _id_and_speaker(text: str) -> tuple[str, str]:
    key, tab, speaker = text.partition("\t")
    if not tab:
        raise ValueError("expected the utterance id, a tab and the speaker")
    return key.strip(), speaker.strip()

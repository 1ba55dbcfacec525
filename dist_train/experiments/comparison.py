"""Comparing finished stages: which can be paired, against what, and how sure the difference is."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from dist_train.common.errors import Problems, UserError, suggestion
from dist_train.common.storage import Json, read_json, reading
from dist_train.common.text import read_lines
from dist_train.corpus.tables import by_id, require_ids
from dist_train.corpus.transcripts import read_transcripts
from dist_train.scoring.bootstrap import CONFIDENCE, SEED, Bootstrap, Estimate, resample
from dist_train.scoring.word_errors import total_errors

log = logging.getLogger(__name__)

# The modules that write these files import numba, which a comparison need not wait for.
RUN_VERSION, RESULTS_FILE, RESULT_FILE, JOB_FILE = 1, "results.json", "result.json", "job.json"
REPORT_VERSION = 1
FEWEST_UNITS = 5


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


@dataclass(frozen=True)
class Contrast:
    other: Stage
    cut: Estimate | None  # None if the other makes no errors
    p_value: float


@dataclass(frozen=True)
class Row:
    stage: Stage
    error: Estimate
    against_baseline: Contrast | None  # None for the baseline
    against_start: Contrast | None  # None unless the start is in the same table


@dataclass(frozen=True)
class Comparison:
    """One table: stages that were scored on the same references."""

    role: str
    baseline: Stage
    rows: list[Row]
    unit: str
    resamples: int

    @property
    def metric(self) -> str:
        return self.baseline.entry.metric

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "labels": sum(len(labels) for _, labels in self.baseline.references),
            "utterances": len(self.baseline.references),
            "speakers": len(set(self.baseline.speakers)),
        }


def compare_folders(
    folders: Sequence[Path], baselines: Sequence[str], role: str, unit: str, resamples: int
) -> list[Comparison]:
    """`folders` are runs or stages, `role` is dev or test, and `unit` is speaker or utterance."""
    stages = _read_stages(folders, role)
    known = [stage.label for stage in stages]
    for label in baselines:
        if label not in known:
            raise UserError(f"--baseline: no row is labelled '{label}'; {suggestion(label, known)}")
    groups: dict[object, list[Stage]] = {}
    for stage in stages:
        groups.setdefault((stage.entry.metric, stage.references), []).append(stage)
    return [
        _compare(group, _baseline(group, baselines), role, unit, resamples)
        for group in groups.values()
    ]


def _baseline(group: list[Stage], asked: Sequence[str]) -> int:
    named = [index for index, stage in enumerate(group) if stage.label in asked]
    if len(named) > 1:
        labels = " and ".join(f"'{group[index].label}'" for index in named)
        raise UserError(f"--baseline: {labels} are in one table, which takes one baseline")
    if named:
        return named[0]
    ml = [index for index, stage in enumerate(group) if not stage.entry.discriminative]
    starts = (_start(stage, group) for stage in group if stage.entry.discriminative)
    if (start := next(starts, None)) is not None and start in ml:
        return start
    return ml[-1] if ml else 0


def _start(stage: Stage, group: list[Stage]) -> int | None:
    """Only a stage of the same run can be the start, whatever another run calls its stages."""
    folders = [each.folder for each in group]
    start = stage.folder.parent / stage.entry.start if stage.entry.start else None
    return folders.index(start) if start and start in folders else None


def _compare(group: list[Stage], baseline: int, role: str, unit: str, resamples: int) -> Comparison:
    unit = _usable_unit(group, role, unit)
    bootstrap = _resample(group, unit, resamples)

    def contrast(index: int, other: int | None) -> Contrast | None:
        if other is None or other == index:
            return None
        cut, p_value = bootstrap.relative_cut(index, other), bootstrap.p_value(index, other)
        return Contrast(group[other], cut, p_value)

    rows = [
        Row(
            stage, bootstrap.error_rate(i), contrast(i, baseline), contrast(i, _start(stage, group))
        )
        for i, stage in enumerate(group)
    ]
    return Comparison(role, group[baseline], rows, unit, resamples)


def _usable_unit(group: list[Stage], role: str, unit: str) -> str:
    first = group[0]
    place, speakers = f"the {role} set of {first.label}", len(set(first.speakers))
    if len(first.references) < FEWEST_UNITS:
        log.warning("%s has under %d utterances: trust no interval or p", place, FEWEST_UNITS)
    if unit != "speaker":
        return unit
    for stage in group:
        if stage.speakers != first.speakers:
            raise UserError(
                f"{stage.folder / f'{role}.utt2spk'}: gives other speakers than "
                f"{first.folder / f'{role}.utt2spk'}; use --by utterance"
            )
    if speakers < FEWEST_UNITS:
        log.warning("%s has under %d speakers: resampling utterances", place, FEWEST_UNITS)
        return "utterance"
    return unit


def _resample(group: list[Stage], unit: str, resamples: int) -> Bootstrap:
    lengths = [len(labels) for _, labels in group[0].references]
    counts = np.column_stack([*(stage.errors for stage in group), lengths])
    if unit == "speaker":
        speakers, owner = np.unique(group[0].speakers, return_inverse=True)
        totals = np.zeros((len(speakers), counts.shape[1]), np.int64)
        np.add.at(totals, owner, counts)
        counts = totals
    return resample(counts[:, :-1], counts[:, -1], resamples)


def _read_stages(folders: Sequence[Path], role: str) -> list[Stage]:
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
    if (path := folder / RESULT_FILE).exists():
        return {folder.resolve(): _entry(read_json(path, RUN_VERSION), str(path))}
    if not (path := folder / RESULTS_FILE).exists():
        raise UserError(
            f"{folder}: has neither {RESULTS_FILE} nor {RESULT_FILE}; "
            "it is not a run or a stage, or it has not finished"
        )
    with reading(path):
        stages = dict(read_json(path, RUN_VERSION)["stages"].items())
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
    if not (path := run / JOB_FILE).exists():
        return []
    with reading(path):
        return list(read_json(path, RUN_VERSION)["settings"]["stages"])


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
    ref, hyp, utt2spk = (folder / f"{role}.{end}" for end in ("ref.trn", "hyp.trn", "utt2spk"))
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


def as_json(comparisons: Sequence[Comparison]) -> Json:
    tables = [
        {
            "set": each.role,
            "metric": each.metric,
            "baseline": each.baseline.label,
            **each.sizes,
            "by": each.unit,
            "resamples": each.resamples,
            "rows": [_row_json(row) for row in each.rows],
        }
        for each in comparisons
    ]
    return {"version": REPORT_VERSION, "confidence": CONFIDENCE, "seed": SEED, "tables": tables}


def _row_json(row: Row) -> Json:
    entry = row.stage.entry
    return {
        "label": row.stage.label,
        "criterion": entry.criterion,
        "optimizer": entry.optimizer,
        "gaussians": round(entry.gaussians),
        "train_error": entry.train_error,
        "error": _estimate_json(row.error),
        "against_baseline": _contrast_json(row.against_baseline),
        "against_start": _contrast_json(row.against_start),
    }


def _contrast_json(contrast: Contrast | None) -> Json | None:
    if contrast is None:
        return None
    cut = _estimate_json(contrast.cut) if contrast.cut else None
    return {"label": contrast.other.label, "cut": cut, "p_value": contrast.p_value}


def _estimate_json(estimate: Estimate) -> Json:
    """JSON has no infinity, so an open end is null."""
    return {key: x if math.isfinite(x) else None for key, x in estimate._asdict().items()}

"""Lhotse's manifests: recordings with supervisions, or cuts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dist_train.common.errors import Problems, UserError
from dist_train.common.records import Record, as_seconds, as_text, read_records
from dist_train.common.storage import Json
from dist_train.corpus.layouts.finding import with_lexicon_and_lm
from dist_train.corpus.layouts.sets import pool_sets
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.tables import add_unique, children, first_file
from dist_train.corpus.utterance import NEEDS_COMMANDS, Layout, Recording, Utterance

DESCRIPTION = "Lhotse (recordings and supervisions, or cuts, as *.jsonl.gz)"
NAME = re.compile(r"((?:[^.].*)?)(supervisions|cuts)(.*)\.jsonl?(\.gz)?", re.IGNORECASE)
ROUNDING = 1e-4  # seconds; less than a sample at 8 kHz
DUPLICATE_RECORDING = "duplicate id {key}, first at {first.place}"  # `_id` adds the quotes


def matches(path: Path) -> bool:
    return bool(_manifests(path))


def read(settings: CorpusSettings, problems: Problems) -> Layout:
    found = _manifests(settings.path)
    if len(found) == 1:
        found = {settings.only_set: next(iter(found.values()))}
    sets = pool_sets(found, settings, lambda path: _read_set(path, settings, problems))
    folder = settings.path if settings.path.is_dir() else settings.path.parent
    return with_lexicon_and_lm(sets, [folder], settings)


def _manifests(path: Path) -> dict[str, Path]:
    """Find each set's manifest, by the set's name: its supervisions, or else its cuts."""
    folders = [path, path / "data/manifests", *children([path], "[^.].*")]
    named = {}
    for each in [path] if path.is_file() else children(folders, NAME.pattern):
        if parts := NAME.fullmatch(each.name):
            before, kind, after, _ = parts.groups()
            name = (after.strip("_-.") or before.strip("_-.")) or each.parent.name
            if name not in named or kind.lower() == "supervisions":
                named[name] = each
    return named


def _read_set(manifest: Path, settings: CorpusSettings, problems: Problems) -> Iterator[Utterance]:
    folder = manifest.absolute().parent
    bases = [folder, *folder.parents[:2], Path.cwd()]
    supervisions = _joined if "supervisions" in manifest.name.lower() else _of_cuts
    for place, supervision, recording, offset in supervisions(manifest, problems):
        with problems.catching(place):
            utterance = _utterance(place, supervision, recording, offset, bases)
            if utterance.recording.command and not settings.allow_commands:
                problems.add(recording.place, NEEDS_COMMANDS)
            yield utterance


def _joined(manifest: Path, problems: Problems) -> Iterator[tuple[str, Json, Record, float]]:
    """Yield each supervision's place, its fields, its recording, and the offset of its times."""
    listing = manifest.with_name(re.sub("(?i)supervisions", "recordings", manifest.name))
    recordings: dict[str, Record] = {}
    for record in read_records(listing, problems):
        add_unique(recordings, _id(record.fields.get("id")), record, problems, DUPLICATE_RECORDING)
    unused = dict(recordings)
    for place, supervision in read_records(manifest, problems):
        if (key := _id(supervision.get("recording_id"))) in recordings:
            unused.pop(key, None)
            yield place, supervision, recordings[key], 0.0
        else:
            problems.add(place, f"the recording {key} is not in {listing.name}")
    for key, record in unused.items():
        problems.add(record.place, f"{key} has no supervision in {manifest.name}")


def _id(value: object) -> str:
    return repr(str(value))  # which escapes what could not be printed


def _of_cuts(manifest: Path, problems: Problems) -> Iterator[tuple[str, Json, Record, float]]:
    for place, cut in read_records(manifest, problems):
        with problems.catching(place):
            if not isinstance(cut.get("recording"), dict):
                raise ValueError("has no recording; mixed and padded cuts cannot be read")
            if not (supervisions := _listed(cut, "supervisions", dict)):
                raise ValueError("has no supervision")
            start, duration = _seconds(cut, "start"), _seconds(cut, "duration")
            # Cutting into windows leaves a supervision in each window that it touches.
            for each in supervisions:
                first = _seconds(each, "start")
                if first < -ROUNDING or first + _seconds(each, "duration") > duration + 0.01:
                    raise ValueError("has a supervision that reaches out of it; trim to them")
            recording = Record(place, cut["recording"])
            yield from ((place, each, recording, start) for each in supervisions)


def _utterance(
    place: str, supervision: Json, recording: Record, offset: float, bases: Sequence[Path]
) -> Utterance:
    key, text, speaker = (as_text(supervision.get(k), k) for k in ("id", "text", "speaker"))
    if not key or not text:
        raise ValueError(f"has no {'text' if key else 'id'}")
    start = max(offset + _seconds(supervision, "start"), 0.0)
    if (duration := _seconds(supervision, "duration")) <= 0:
        raise ValueError("a supervision should have a duration above 0")
    if isinstance(channel := supervision.get("channel", 0), list) and channel:
        channel = channel[0]
    try:
        audio = _audio(recording.fields, channel, bases)
        length = _seconds(recording.fields, "duration")
    except ValueError as error:
        raise UserError(f"{recording.place}: {error}") from None
    speaker = speaker or as_text(supervision.get("recording_id"), "recording_id") or key
    key, speaker = " ".join(key.split()), " ".join(speaker.split())
    end = None if abs(start + duration - length) < ROUNDING else start + duration
    return Utterance(key, speaker, audio, tuple(text.split()), start, end, place, place)


def _audio(recording: Json, channel: object, bases: Sequence[Path]) -> Recording:
    if any(each.get("name") != "Resample" for each in _listed(recording, "transforms", dict)):
        raise ValueError("has transforms, which cannot be applied; corpus.speeds makes copies")
    for source in _listed(recording, "sources", dict):
        if channel in (channels := _listed(source, "channels", int)):
            kind, where = (as_text(source.get(name), name) for name in ("type", "source"))
            if kind == "command":
                found = Recording(Path.cwd(), command=where.removesuffix("|").strip())
            elif kind != "file":
                raise ValueError(f"has a source of the type '{kind}'; only files can be read")
            elif path := first_file(base / where for base in bases):
                found = Recording(path)
            else:
                raise ValueError(f"no such audio file: {where}")
            return replace(found, channel=channels.index(channel) if len(channels) > 1 else None)
    raise ValueError(f"has no source for the channel {channel!a}")


def _seconds(fields: Json, name: str) -> float:
    if fields.get(name) is None:
        raise ValueError(f"has no {name}")
    return as_seconds(as_text(fields[name], name))


def _listed(fields: Json, name: str, kind: type) -> list[Any]:
    items = fields.get(name) or []
    if not (isinstance(items, list) and all(isinstance(each, kind) for each in items)):
        raise ValueError(f"'{name}' is not a list as Lhotse writes it")
    return items

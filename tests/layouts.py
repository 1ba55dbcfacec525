"""A corpus in the Sphinx layout, written again in each of the others."""

import csv
import gzip
import json
import struct
from functools import partial

import soundfile

from dist_train.corpus.reading import read_corpus
from dist_train.corpus.settings import CorpusSettings
from dist_train.corpus.store import Part
from dist_train.frontend.caching import fill_part, plan_parts
from dist_train.frontend.settings import FrontEndSettings
from tests.lm_tables import tables


def read(path, **settings):
    return read_corpus(CorpusSettings(path=path, **settings))


def content(corpus):
    sets = {split: [(u.id, u.speaker, u.words) for u in own] for split, own in corpus.sets.items()}
    return sets, corpus.lexicon, corpus.language_model and tables(corpus.language_model)


def features(utterances, store, settings=None):
    settings, entries = settings or FrontEndSettings(normalise="speaker"), {}
    for part in plan_parts(utterances, settings):
        entries |= fill_part(part, settings, str(store))
    parts = {place: Part(place) for place in {each.part for each in entries.values()}}
    return {key: parts[each.part].features(each.row) for key, each in entries.items()}


def rewrite(source, layout, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for path in (source / "etc").iterdir():
        if path.suffix in (".dic", ".filler", ".lm"):
            (folder / path.name).write_bytes(path.read_bytes())
    LAYOUTS[layout](read(source).sets, folder)
    return folder


def write_lines(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = "".join(f"{line}\n" for line in lines).encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def archive_entry(key, matrix):
    shape = struct.pack("<bibi", 4, len(matrix), 4, matrix.shape[1])
    return f"{key} \0BFM ".encode() + shape + matrix.astype("<f4").tobytes()


def _kaldi(sets, folder):
    """Each list has an order of its own."""
    for split, own in sets.items():
        data = folder / "data" / split
        write_lines(data / "wav.scp", (f"{u.id} {u.recording.path}" for u in own))
        write_lines(data / "text", (f"{u.id}\t{'  '.join(u.words)}" for u in own[::-1]))
        write_lines(data / "utt2spk", (f"{u.id} {u.speaker}" for u in own[1::2] + own[::2]))


def _archives(sets, folder):
    _kaldi(sets, folder)
    plain = FrontEndSettings(normalise="none", deltas=0)
    for split, own in sets.items():
        data, lines = folder / "data" / split, []
        with (data / "cepstra.ark").open("wb") as archive:
            for key, matrix in features(own, folder / ".store", plain).items():
                lines.append(f"{key} data/{split}/cepstra.ark:{archive.tell() + len(key) + 1}")
                archive.write(archive_entry(key, matrix))
        write_lines(data / "feats.scp", lines)
        (data / "wav.scp").unlink()


def _pairs(suffix, sets, folder):
    for split, own in sets.items():
        for each in own:
            path = folder / split / each.speaker / each.recording.path.name
            write_lines(path.with_suffix(suffix), [" ".join(each.words)])
            path.symlink_to(each.recording.path)


def _librispeech(sets, folder):
    for split, own in sets.items():
        for speaker in {each.speaker for each in own}:
            chapter = folder / "LibriSpeech" / f"{split}-clean" / speaker / "7"
            said = [each for each in own if each.speaker == speaker]
            lines = (f"{each.id} {' '.join(each.words)}" for each in said[::-1])
            write_lines(chapter / f"{speaker}-7.trans.txt", lines)
            for each in said:
                (chapter / each.recording.path.name).symlink_to(each.recording.path)


def _table(name, delimiter, sets, folder):
    """With {} in its name, there is one for each set."""
    for file in {name.format(split) for split in sets}:
        with (folder / file).open("w", newline="") as table:
            writer = csv.writer(table, delimiter=delimiter)
            writer.writerow(["speaker", "path", "text", "split"])
            for split in (split for split in sets if name.format(split) == file):
                rows = (
                    [u.speaker, u.recording.path, " ".join(u.words), split] for u in sets[split]
                )
                writer.writerows(rows)


def _json_lines(sets, folder):
    for split, own in sets.items():
        rows = (
            {"audio_filepath": str(u.recording.path), "text": " ".join(u.words), "spk": u.speaker}
            for u in own
        )
        write_lines(folder / f"{split}.jsonl", map(json.dumps, rows))


def lhotse_pair(utterance):
    info, key = soundfile.info(utterance.recording.path), utterance.id
    source = {"type": "file", "channels": [0], "source": str(utterance.recording.path)}
    recording = {"id": key, "sources": [source], "sampling_rate": info.samplerate}
    recording |= {"num_samples": info.frames, "duration": info.duration, "channel_ids": [0]}
    said = {"id": key, "recording_id": key, "start": 0.0, "duration": info.duration, "channel": 0}
    return recording, said | {"text": " ".join(utterance.words), "speaker": utterance.speaker}


def _supervisions(sets, folder):
    for split, own in sets.items():
        recordings, said = zip(*map(lhotse_pair, own), strict=True)
        write_lines(folder / f"my_recordings_{split}.jsonl.gz", map(json.dumps, recordings))
        write_lines(folder / f"my_supervisions_{split}.jsonl.gz", map(json.dumps, said[::-1]))


def _cuts(sets, folder):
    for split, own in sets.items():
        cuts = (
            {"id": f"{said['id']}-0", "start": 0, "duration": said["duration"], "channel": 0}
            | {"supervisions": [said], "recording": recording, "type": "MonoCut"}
            for recording, said in map(lhotse_pair, own)
        )
        write_lines(folder / f"cuts_{split}.jsonl.gz", map(json.dumps, cuts))


LAYOUTS = {
    "kaldi": _kaldi,
    "archives": _archives,
    "txt": partial(_pairs, ".txt"),
    "lab": partial(_pairs, ".lab"),
    "librispeech": _librispeech,
    "csv": partial(_table, "manifest.csv", ","),
    "tsv": partial(_table, "{}.tsv", "\t"),
    "jsonl": _json_lines,
    "supervisions": _supervisions,
    "cuts": _cuts,
}

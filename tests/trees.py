"""Small corpora that a test spells out, file by file."""

import json

import numpy as np
import soundfile

from dist_train.corpus.reading import read_layout
from dist_train.corpus.settings import CorpusSettings


def tree(folder, files):
    """Write text, bytes, a dictionary as JSON, or for a number, that many seconds of audio."""
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            soundfile.write(path, np.sin(np.arange(8000 * content)) / 2, 8000, format="WAV")
        else:
            text = json.dumps(content, indent=1) if isinstance(content, dict) else content
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


def empty(*names):
    return dict.fromkeys(names, "")


def layout(path, **settings):
    return read_layout(CorpusSettings(path=path, **settings))


def rows(path, **settings):
    """Each split's ids, speakers and texts."""
    sets = layout(path, **settings).sets.items()
    return {s: sorted((u.id, u.speaker, " ".join(u.words)) for u in own) for s, own in sets}


def textgrid(tiers, end=10, long=True):
    """A TextGrid of these tiers. An entry of two values makes its tier one of points."""
    lines = ["xmin = 0", f"xmax = {end}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, entries) in enumerate(tiers.items(), start=1):
        points = bool(entries) and len(entries[0]) == 2
        kind, word = ("TextTier", "points") if points else ("IntervalTier", "intervals")
        lines += [f"  item [{number}]:", f'    class = "{kind}"', f'    name = "{name}"']
        lines += ["    xmin = 0", f"    xmax = {end}", f"    {word}: size = {len(entries)}"]
        for index, (*times, text) in enumerate(entries, start=1):
            keys = ("number", "mark") if points else ("xmin", "xmax", "text")
            values = *times, '"' + text.replace('"', '""') + '"'
            lines.append(f"    {word} [{index}]:")
            lines += [f"      {key} = {value} " for key, value in zip(keys, values, strict=True)]
    if not long:
        kept = (line.removeprefix("tiers? ") for line in lines if not line.endswith("]:"))
        lines = [line.split(" = ", 1)[-1] for line in kept]
    return "\n".join(['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *lines, ""])

"""The forms of a file that transcribes many recordings, and names each without its whole path."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from difflib import SequenceMatcher
from pathlib import Path
from statistics import fmean
from typing import TypeAlias

from dist_train.common.csv_files import CsvRow, read_rows
from dist_train.common.errors import Problems, UserError
from dist_train.common.records import as_seconds
from dist_train.common.text import Line, read_lines
from dist_train.corpus.audio_names import is_audio_name
from dist_train.corpus.findings import note
from dist_train.corpus.layouts.columns import as_passage, headings, read_table
from dist_train.corpus.layouts.passages import Passage, checked_times
from dist_train.corpus.tables import id_first, id_last

Entry: TypeAlias = tuple[str, Passage]  # under the name of its recording

SAMPLED, TITLE_ROWS = 200, 9
ALIKE = 0.6  # the share of letters that two versions of a text have in common
TABLE_ROW = re.compile(r"[^|\s]+ ?\||[^|]+\.\w{3,4}\||[^\t]+\t")
MLF_HEAD = "#!MLF!#"
FESTIVAL = re.compile(r'\(\s*(\S+)\s+"(.*)"\s*\)')
STM = re.compile(
    r"(\S+)\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)(?:\s+<[^<>]*,[^<>]*>|\s+<NA>)?(?:\s+(.*))?"
)
STM_CHANNELS = {"A": 0, "B": 1, "1": 0, "2": 1}
NOT_SCORED = "ignore_time_segment_in_scoring"
NUMBER = re.compile(r"[-+]?[\d.,:]+")


def read_entries(path: Path, problems: Problems) -> list[Entry]:
    """Read a list in whichever form most of its lines have."""
    lines = read_lines(path)

    def mostly(shows: Callable[[str], object]) -> bool:
        return 2 * sum(bool(shows(line.text)) for line in lines[:SAMPLED]) > len(lines[:SAMPLED])

    if lines and lines[0].text == MLF_HEAD:
        return list(_of_mlf(lines, problems))
    if path.suffix.lower() == ".stm":
        return _of_lines([each for each in lines if not each.text.startswith(";;")], _stm, problems)
    if mostly(FESTIVAL.fullmatch):
        return _of_lines(lines, _festival, problems)
    is_sheet = path.suffix.lower() in (".csv", ".tsv")
    if is_sheet or mostly(TABLE_ROW.match):
        rows = read_rows(path)
        if any(len(row.cells) > 1 for row in rows):
            return list(_of_table(path, rows, problems))
    is_trn = mostly(lambda text: text.endswith(")"))
    return _of_lines(lines, _trn if is_trn else _id_and_text, problems)


def _of_lines(
    lines: Sequence[Line], parse: Callable[[Line], Entry | None], problems: Problems
) -> list[Entry]:
    entries = []
    for line in lines:
        with problems.catching(line.place):
            if not line.text.startswith("# ") and (entry := parse(line)):
                entries.append(entry)
    return entries


def _id_and_text(line: Line) -> Entry:
    name, text = id_first(line.text)
    return name.removesuffix(":"), Passage(line.place, text)


def _trn(line: Line) -> Entry:
    name, text = id_last(line.text)
    return name, Passage(line.place, text)


def _festival(line: Line) -> Entry:
    if not (found := FESTIVAL.fullmatch(line.text)):
        raise ValueError('expected: ( id "the words" )')
    return found[1], Passage(line.place, found[2].replace('\\"', '"'))


def _stm(line: Line) -> Entry | None:
    if not (found := STM.fullmatch(line.text)):
        raise ValueError("expected: recording, channel, speaker, start, end and the words")
    name, channel, speaker, first, last, text = found.groups("")
    if not text or text.lower() == NOT_SCORED:
        return None
    text = text.partition(f"({name}-")[0]  # the first TED-LIUM ends a line with an id
    start, end = checked_times(as_seconds(first), as_seconds(last))
    return name, Passage(line.place, text, speaker, start, end, STM_CHANNELS.get(channel))


def _of_mlf(lines: Sequence[Line], problems: Problems) -> Iterator[Entry]:
    """Read HTK's master label file: a name in quotes, a label on each line, and a full stop."""
    head: Line | None = None
    labels: list[str] = []
    for line in (line for line in lines if line.text != MLF_HEAD):
        if head is None and re.fullmatch(r'"[^"]+"', line.text):
            head, labels = line, []
        elif head is None:
            problems.add(line.place, 'expected the name of a label file, such as "*/NAME.lab"')
        elif line.text == ".":
            best = labels[: labels.index("///")] if "///" in labels else labels
            words = (re.sub(r"^(\d+\s+\d+\s+)?(\S+).*", r"\2", each) for each in best)
            text = " ".join(word.strip('"').removeprefix("\\") for word in words)
            yield re.sub(r"^\*/?|\.\w+$", "", head.text.strip('"')), Passage(head.place, text)
            head = None
        elif re.fullmatch(r'".+\.(lab|rec)"', line.text):
            break
        else:
            labels.append(line.text)
    if head:
        problems.add(head.place, "has no line with a full stop after its labels")


def _of_table(path: Path, rows: list[CsvRow], problems: Problems) -> Iterator[Entry]:
    named = [headings(row.cells).keys() for row in rows[:TITLE_ROWS]]
    if any({"path", "id"} & each and "text" in each for each in named):
        for place, cells in read_table(path, rows, problems, "id"):
            with problems.catching(place):
                yield cells.get("path") or cells.get("id", ""), as_passage(place, cells)
    elif {"path", "id"} & named[0] and not any(map(str.isdigit, rows[0].cells[0])):
        raise UserError(f"{rows[0].place}: names no column 'text'")
    else:
        yield from _without_heading(path, rows, problems)


def _without_heading(path: Path, rows: list[CsvRow], problems: Problems) -> Iterator[Entry]:
    [(width, _)] = Counter(len(row.cells) for row in rows).most_common(1)
    regular = [row.cells for row in rows if len(row.cells) == width]
    columns = list(zip(*regular[:: len(regular) // SAMPLED + 1], strict=True))
    name, text, speaker = _roles(columns, rows[0].place)
    of_speaker = "" if speaker is None else f", and the speaker is column {speaker + 1}"
    note(f"In {path.name}, which has no heading, the text is column {text + 1}{of_speaker}.")
    for place, cells in rows:
        if len(cells) == width:
            yield (
                cells[name],
                Passage(place, cells[text], "" if speaker is None else cells[speaker]),
            )
        elif not cells[0].startswith("#"):
            problems.add(place, f"has {len(cells)} cells, and most rows have {width}")


def _roles(columns: Sequence[Sequence[str]], place: str) -> tuple[int, int, int | None]:
    """Which columns of a table without a heading name the audio, the text and the speaker."""

    def length(n: int) -> tuple[float, float]:
        return fmean(len(cell.split()) for cell in columns[n]), fmean(map(len, columns[n]))

    def repeats(n: int) -> bool:
        return 2 * len(set(columns[n])) <= len(columns[n])

    name = next((n for n, own in enumerate(columns) if all(map(is_audio_name, own))), 0)
    others = [n for n in range(len(columns)) if n != name and any(columns[n])]
    worded = [n for n in others if not all(map(NUMBER.fullmatch, columns[n]))] or others
    if not worded:
        raise UserError(f"{place}: has a name, but no text")
    longest = max(worded, key=length)
    versions = [n for n in worded if n == longest or _are_alike(columns[n], columns[longest])]
    rest = [n for n in others if n not in versions]
    for rival in (n for n in rest if n in worded):
        # Sentences stand out from names and codes. Single words do only if the others come again.
        are_sentences = length(longest)[0] >= 2 > length(rival)[0]
        if not (are_sentences or (repeats(rival) and not repeats(longest))):
            raise UserError(f"{place}: several columns may be the text; name them in a heading")
    if sum(all(map(NUMBER.fullmatch, columns[n])) and not repeats(n) for n in rest) > 1:
        raise UserError(f"{place}: two columns may be a start and an end; name them in a heading")
    speakers = [n for n in rest if repeats(n) and all(columns[n]) and "." not in columns[n][0]]
    # Of a text as it was printed and as it was spoken, the second comes last, as in LJSpeech.
    return name, max(versions), max(speakers, key=lambda n: len(set(columns[n])), default=None)


def _are_alike(first: Sequence[str], second: Sequence[str]) -> bool:
    pairs = [(a[:99].casefold(), b[:99].casefold()) for a, b in zip(first, second, strict=True)]
    return fmean(SequenceMatcher(None, a, b).ratio() for a, b in pairs[:20]) > ALIKE

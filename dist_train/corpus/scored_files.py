"""A file of references and one of hypotheses, in any scorer's form, with the same ids."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dist_train.common import names
from dist_train.common.arrays import grouped
from dist_train.common.errors import Problems, UserError
from dist_train.common.text import Line, read_lines
from dist_train.corpus.spelling import punctuation
from dist_train.corpus.tables import Table, require_ids
from dist_train.corpus.transcripts import is_trn, transcripts_by_id

log = logging.getLogger(__name__)

TIME = r"\d+(?:\.\d*)?"
CTM = re.compile(rf"(\S+)\s+\S+\s+({TIME})\s+{TIME}\s+(\S+)(?:\s+\S+){{0,3}}")
REFUSED = {
    "NIST's STM": re.compile(r"(\S+\s+){3}\d+\.\d+\s+\d+\.\d+(\s|$)"),
    "HTK's MLF": re.compile("#!MLF!#"),
    "JSON": re.compile(r'\[?\s*\{\s*"'),
    "a TextGrid": re.compile('File type = "ooTextFile'),
}
FORMS = "give lines of `WORDS (ID)` or `ID WORDS`, or CTM"
SPHINX_SCORE = re.compile(r"\s+-?\d+$")  # after the id, in its brackets


class _File(NamedTuple):
    path: Path
    table: Table
    is_ctm: bool
    may_lack_ids: bool  # its lines start with what look like words


def read_pair(reference: Path, hypothesis: Path) -> tuple[Table, Table]:
    """Read the references and the hypotheses by id, and require the same ids of both."""
    problems = Problems()
    ref, hyp = _read(reference, problems), _read(hypothesis, problems)
    if not ref.table:
        problems.add(reference, "has no transcripts")
    ref, hyp = _with_ids_of(hyp, ref), _with_ids_of(ref, hyp)
    if ref.table and hyp.table and ref.table.keys().isdisjoint(hyp.table):
        ids = f"'{next(iter(hyp.table))}' against '{next(iter(ref.table))}'"
        problems = Problems() if ref.may_lack_ids or hyp.may_lack_ids else problems
        problems.add(hypothesis, f"shares no id with {reference} ({ids}); {FORMS}")
    else:
        require_ids(ref.table, hyp.table, f"line in {hypothesis}", problems)
        require_ids(hyp.table, ref.table, f"line in {reference}", problems)
    if ref.may_lack_ids and hyp.may_lack_ids:
        _doubt_ids(ref, problems)
    problems.raise_if_any()
    return ref.table, hyp.table


def is_from_a_run(path: Path) -> bool:
    """Whether the file is among a stage's results, where it holds only the words to be scored."""
    split, _, ending = path.name.partition(".")
    is_named_so = ending in (names.REFERENCES, names.HYPOTHESES)
    return is_named_so and path.with_name(f"{split}.{names.SPEAKERS}").exists()


def _doubt_ids(file: _File, problems: Problems) -> None:
    """Say that the lines may be sentences without ids, in place of the faults that this causes."""
    advice = "if the lines have no ids, number them in both files, as with `nl -ba`"
    try:
        problems.raise_if_any()
    except UserError as error:
        raise UserError(f"{error.args[0]}; {advice}") from None
    warning = "%s: each line's first word, such as '%s', is taken for its id and not scored; %s"
    log.warning(warning, file.path, next(iter(file.table)), advice)


def _read(path: Path, problems: Problems) -> _File:
    lines = read_lines(path)
    if not is_from_a_run(path):
        lines = [line for line in lines if not line.text.startswith(";;")]
    if is_trn(lines, path):
        return _File(path, transcripts_by_id(lines, path, problems), False, False)
    timed = [found for line in lines if (found := CTM.fullmatch(line.text))]
    if path.suffix == ".ctm" or (len(timed) == len(lines) and any("." in x[2] for x in timed)):
        return _File(path, _read_ctm(lines, problems), True, False)
    for form, start in REFUSED.items():
        if lines and start.match(lines[0].text):
            raise UserError(f"{path}: is {form}, which is not scored; {FORMS}")
    wordlike = sum(_is_wordlike(line.text.split()[0]) for line in lines)
    return _File(path, transcripts_by_id(lines, path, problems), False, 2 * wordlike > len(lines))


def _is_wordlike(field: str) -> bool:
    return not re.search(r"[\d_/-]", field.strip(punctuation()))


def _read_ctm(lines: Sequence[Line], problems: Problems) -> Table:
    """Each recording's words, in the order of their starts."""
    words = []
    for line in lines:
        if found := CTM.fullmatch(line.text):
            words.append((found[1], float(found[2]), Line(line.place, found[3])))
        else:
            problems.add(line.place, "expected an id, a channel, a start, a duration and a word")
    recordings = grouped(sorted(words, key=lambda word: word[1]), lambda word: word[0])
    return {
        key: Line(own[0][2].place, " ".join(line.text for _, _, line in own))
        for key, own in recordings.items()
    }


def _with_ids_of(other: _File, file: _File) -> _File:
    """The file under the other's ids, where its form writes them otherwise."""
    if file.is_ctm:  # it has no spaces in an id, and no line for an utterance without words
        ids = {re.sub(r"\s", "_", key): key for key in other.table}
        table = {ids.get(key, key): line for key, line in file.table.items()}
        if table.keys() <= other.table.keys() and (silent := other.table.keys() - table.keys()):
            warning = "%s: has no words for %d of the utterances, such as '%s'"
            log.warning(warning, file.path, len(silent), min(silent))
            table |= dict.fromkeys(sorted(silent), Line(str(file.path), ""))
        return file._replace(table=table)
    unscored = {SPHINX_SCORE.sub("", key): line for key, line in file.table.items()}
    has_scores = len(unscored) == len(file.table) and unscored.keys().isdisjoint(file.table)
    if has_scores and file.table.keys().isdisjoint(other.table):
        return file._replace(table=unscored)
    return file

"""The ARPA format of n-gram models, read and written a block at a time."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dist_train.common.arrays import Floats, Int32s
from dist_train.common.errors import Problems, UserError
from dist_train.common.storage import replacing
from dist_train.common.text import NotStreamableError, decoded_blocks, raw_blocks, streamed
from dist_train.corpus.language_model import END, LN10, START, LanguageModel, Section, from_sections

LIMIT_VARIABLE, USUAL_LIMIT = "DIST_TRAIN_MAX_NGRAMS", 30_000_000
SMALL = 500_000  # n-grams; up to here a model keeps its file's order, and is known by its text
HEAD_BYTES, WRITTEN_AT_ONCE, MOST_FAULTS = 2**16, 2**17, 10_000
HIGHEST_LOG_PROBABILITY = 1e-3  # some toolkits round to just above zero

COUNT_LINE = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,30})", re.IGNORECASE)
SECTION_LINE = re.compile(r"\\(\d{1,9})-grams:", re.IGNORECASE)
HEADER = re.compile(rf"\\data\\((?:\s+{COUNT_LINE.pattern})+)\s+\\", re.IGNORECASE)
FIELD = re.compile(r"[^ \t\v\f]+")  # a word may hold a no-break space
# How the binary models of KenLM, Sphinx, SRILM, IRSTLM and OpenFst begin.
BINARY = re.compile(
    rb"mmap lm |.{4}Darpa Trigram LM|Trie Language Model|SRILM_BINARY|Q?blmt|\xd6\xfd\xb2\x7e",
    re.DOTALL,
)


def declared_ngrams(path: Path) -> int:
    """The number of n-grams that the header declares, or 0 if there is no header."""
    text = ""
    for block in raw_blocks(path, HEAD_BYTES):
        if not text and BINARY.match(block):
            raise UserError(
                f"{path}: is a binary language model; give the ARPA file that it was made from, "
                "or convert it with its toolkit"
            )
        # Without its zero bytes, a header in UTF-16 or UTF-32 is ASCII too.
        text = text[-HEAD_BYTES:] + block.replace(b"\0", b"").decode("latin-1")
        if headers := HEADER.findall(text):
            return sum(map(int, dict(COUNT_LINE.findall(headers[-1][0])).values()))
        if b"\0\0\0\0\0\0\0\0" in block:  # not text, so no header will come
            break
    return 0


def read_arpa(path: Path) -> LanguageModel:
    _check_size(path, "declares", declared_ngrams(path))
    try:
        reader = _Reader(path).read(streamed(path))
    except NotStreamableError:
        reader = None  # leaving the handler frees what was read so far
    return (reader or _Reader(path).read(decoded_blocks(path))).model()


def _check_size(path: Path, verb: str, ngrams: int) -> None:
    setting = os.environ.get(LIMIT_VARIABLE, str(USUAL_LIMIT))
    if not setting.isdecimal():
        raise UserError(f"{LIMIT_VARIABLE}: should be a whole number (got {setting!r})")
    if ngrams > int(setting):
        raise UserError(
            f"{path}: {verb} {ngrams:,} n-grams, past the limit of {int(setting):,}; prune it, as "
            "with SRILM's `ngram -order N -lm FILE -prune 1e-8 -write-lm PRUNED`, "
            f"or raise {LIMIT_VARIABLE}"
        )


class _Reader:
    """Parses the model after the last \\data\\ line, since prose before it may quote one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._begun = self._open = False
        self._forget()

    def _forget(self) -> None:
        self._problems, self._faults, self._order = Problems(), 0, 0
        self._declared: dict[int, int] = {}
        self._found: Counter[int] = Counter()
        self._sections: list[Section] = []
        self._words: list[pa.Array] = []  # of each section, whose rows count in them until the end

    def read(self, blocks: Iterable[str]) -> "_Reader":
        number = 1  # of the block's first line
        for block in blocks:
            lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([block]), "\n").flatten())
            wordy = pc.indices_nonzero(pc.match_substring_regex(lines, r"^[^-+.0-9]"))
            done = 0
            for index in wordy.to_pylist():
                self._take_ngrams(lines[done:index], number + done)
                self._take_line(lines[index].as_py(), number + index)
                done = index + 1
            self._take_ngrams(lines[done:], number + done)
            number += len(lines) - 1
        return self

    def _take_line(self, line: str, number: int) -> None:
        text = line.strip()
        if text.lower() == "\\data\\":
            self._begun = self._open = True
            self._forget()
        elif text.lower() == "\\end\\":
            self._open = False
        elif not (self._open and text):
            return
        elif section := SECTION_LINE.fullmatch(text):
            self._order = int(section[1])
        elif count := COUNT_LINE.fullmatch(text):
            self._declared[int(count[1])] = int(count[2])
            _check_size(self._path, "declares", sum(self._declared.values()))
        else:
            self._take_ngrams(pa.array([line]), number)

    def _take_ngrams(self, lines: pa.Array, number: int) -> None:
        if not (self._open and len(lines) and len(full := lines.filter(pc.not_equal(lines, "")))):
            return
        self._found[self._order] += len(full)
        _check_size(self._path, "has at least", self._found.total())
        try:
            words, log_probability, backoff = _parse_block(full, self._order)
        except ValueError:
            if not (mended := self._one_by_one(lines.to_pylist(), number)):
                return
            spelled, values, weights = zip(*mended, strict=True)
            words = pa.array(spelled).flatten()
            log_probability, backoff = np.array(values), np.array(weights)
        if self._order >= max(self._declared, default=0):
            backoff = np.zeros(len(backoff))
        encoded = words.dictionary_encode()
        rows = np.array(encoded.indices, np.int32).reshape(-1, self._order)
        self._words.append(encoded.dictionary)
        self._sections.append(Section(rows, log_probability * LN10, backoff * LN10))

    def _one_by_one(self, lines: list[str], first: int) -> list[tuple[list[str], float, float]]:
        """The sound n-grams among lines that hold a fault or an unusual spelling."""
        ngrams = []
        for number, text in enumerate(lines, first):
            try:
                ngrams += [_parse_line(text, self._order)] if text else []
            except ValueError as error:
                self._problems.add(f"{self._path}:{number}", str(error))
                self._faults += 1
                if self._faults == MOST_FAULTS:
                    self._problems.raise_if_any()
        return ngrams

    def model(self) -> LanguageModel:
        path, problems = self._path, self._problems
        if not self._begun:
            raise UserError(f"{path}: is not an ARPA model: it has no \\data\\ line")
        for order in sorted((self._declared.keys() | self._found.keys()) - {0}):
            if (declared := self._declared.get(order, 0)) != self._found[order]:
                problems.add(path, f"declares {declared} {order}-grams, has {self._found[order]}")
        ids = self._number_words()
        unigrams = (each.rows for each in self._sections if each.rows.shape[1] == 1)
        if not any((rows == ids.get(END, -1)).any() for rows in unigrams):
            problems.add(path, f"has no unigram for {END}, so a sentence cannot end")
        problems.raise_if_any()
        pa.default_memory_pool().release_unused()
        return from_sections(list(ids), self._sections, keep_order=self._found.total() <= SMALL)

    def _number_words(self) -> dict[str, int]:
        """Give all sections the same numbers for their words, in sorted order, and return those."""
        if not self._sections:
            return {}
        encoded = pa.chunked_array(self._words).dictionary_encode().chunks
        written, self._words = encoded[-1].dictionary.to_pylist(), []
        spelled = [word.lower() if word.lower() in (START, END) else word for word in written]
        ids = {word: index for index, word in enumerate(dict.fromkeys(sorted(spelled)))}
        renumbered = np.array([ids[word] for word in spelled], np.int32)
        for section, own in zip(self._sections, encoded, strict=True):
            section.rows[:] = renumbered[own.indices.to_numpy()][section.rows]
        return ids


def _parse_block(lines: pa.Array, order: int) -> tuple[pa.Array, Floats, Floats]:
    """The words of all lines in a row, their log probabilities and their back-off weights."""
    split = pc.ascii_split_whitespace(lines)
    fields, first = split.flatten(), split.offsets.to_numpy()
    first, sizes = first[:-1], np.diff(first)
    weighted = sizes == order + 2
    if order == 0 or not (weighted | (sizes == order + 1)).all():
        raise ValueError("a line has too few or too many fields")
    log_probability = fields.take(first).cast(pa.float64()).to_numpy()
    backoff = np.zeros(len(sizes))
    backoff[weighted] = fields.take(first[weighted] + order + 1).cast(pa.float64()).to_numpy()
    if not ((log_probability <= HIGHEST_LOG_PROBABILITY) & (backoff < math.inf)).all():
        raise ValueError("a number is out of range")
    return fields.take((first[:, None] + np.arange(1, order + 1)).ravel()), log_probability, backoff


def _parse_line(text: str, order: int) -> tuple[list[str], float, float]:
    if order == 0:
        raise ValueError("expected 'ngram N=COUNT' or '\\1-grams:'")
    for fields in (FIELD.findall(text), text.split()):
        if len(fields) not in (order + 1, order + 2):
            continue
        try:
            log_probability, backoff = float(fields[0]), sum(map(float, fields[order + 1 :]), 0.0)
        except ValueError:
            continue
        if not (log_probability <= HIGHEST_LOG_PROBABILITY and backoff < math.inf):  # NaN fails
            raise ValueError("the log probability must be at most 0, and the back-off a number")
        return fields[1 : order + 1], log_probability, backoff
    raise ValueError(f"expected a log probability, {order} word(s) and perhaps a back-off weight")


def write_arpa(model: LanguageModel, path: Path) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(_formatted(model))


def format_arpa(model: LanguageModel) -> str:
    return "".join(_formatted(model))


def model_identity(model: LanguageModel) -> str:
    """The text that stands for a model in the fingerprint of a run's data.

    For a small model that is its text, to the last digit, since existing runs have hashed that.
    """
    return format_arpa(model) if _is_small(model) else model.digest


def _is_small(model: LanguageModel) -> bool:
    return len(model.file_order) > 0 or model.size <= SMALL


def _formatted(model: LanguageModel) -> Iterator[str]:
    nodes = model.file_order if len(model.file_order) else np.flatnonzero(model.listed())
    sections = {
        order: own.astype(np.int32)
        for order, level in enumerate(model.levels())
        if len(own := nodes[(nodes >= level.start) & (nodes < level.stop)])
    }
    words = pa.array(model.words, pa.string())
    yield "\\data\\\n" + "".join(f"ngram {order}={len(own)}\n" for order, own in sections.items())
    for order, own in sections.items():
        yield f"\n\\{order}-grams:\n"
        for first in range(0, len(own), WRITTEN_AT_ONCE):
            yield _lines(model, words, own[first : first + WRITTEN_AT_ONCE], order)
    yield "\n\\end\\\n"


def _lines(model: LanguageModel, words: pa.Array, nodes: Int32s, order: int) -> str:
    def numbers(natural: Floats) -> pa.Array:
        if _is_small(model):  # Arrow is quicker, but writes -99.0 as -99
            return pa.array(map(repr, (natural / LN10).tolist()), pa.string())
        return pa.array(natural / LN10).cast(pa.string())

    ngrams = pc.binary_join_element_wise(*map(words.take, model.rows(nodes, order).T), " ")
    values, backoff = numbers(model.ngrams.log_probability[nodes]), model.ngrams.backoff[nodes]
    weights = pc.if_else(backoff != 0, numbers(backoff), None)
    lines = pc.binary_join_element_wise(values, ngrams, weights, "\t", null_handling="skip")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_py() + "\n"

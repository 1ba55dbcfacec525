"""The stages of a first job for a recognizer, sized to its corpus."""

import math
from typing import NamedTuple

from dist_train.experiments.survey import spoken_duration
from dist_train.models.tying import MOST_PHONES

FEWEST_HOURS = 5 / 60  # for trees and transforms
LARGE_HOURS, LARGE_VOCABULARY = 1.0, 2000
MOST_STATES, MOST_GAUSSIANS = 6000, 100_000
LDA_DIMENSIONS, LDA_CONTEXT = 40, 3
ALIGNING = 'criterion = { name = "ml", acoustic_scale = 0.3, beam = 40 }'


class Size(NamedTuple):
    """What the choice of stages depends on."""

    hours: float  # of training speech
    words: int  # that decoding chooses among
    phones: int
    whole_words: bool
    has_speakers: bool  # who each say several utterances
    has_language_model: bool


class Ladder(NamedTuple):
    text: str  # the job's tables
    notes: list[str]  # what was chosen, and why


def ladder(size: Size) -> Ladder:
    """Choose monophones, triphones, LDA, SAT and MMI, as far as the data allows."""
    large_search = size.words > LARGE_VOCABULARY
    sparing = large_search or size.hours > LARGE_HOURS
    climbs = size.hours >= FEWEST_HOURS
    ties = climbs and not size.whole_words and size.phones <= MOST_PHONES
    # At 4.5 hours, these give the sizes that suit Mini LibriSpeech; at 40 minutes, AN4's.
    states = _rounded(min(1000 * math.sqrt(size.hours), 500 * size.hours, MOST_STATES))
    states = max(states, 4 * size.phones)
    gaussians = _rounded(min(5000 * size.hours**0.75, MOST_GAUSSIANS))
    tree = [f"tree = {{ states = {states}, word_places = true }}"] if ties else []
    dev = ["dev_every = 0  # decode dev only at the end"] if sparing else []

    def rung(start: str, own: list[str], iterations: int, total: int) -> list[str]:
        growth = f"gaussians = {total}, split_from = 1, split_until = {iterations - 2}"
        optimizer = f'optimizer = {{ name = "em", {growth} }}'
        return [f'start = "{start}"', *own, f"iterations = {iterations}", *dev, ALIGNING, optimizer]

    stages = {"ml": ("Monophones by maximum likelihood.", _monophones(ties) + dev)}
    if ties:
        comment = "Triphones, whose states are tied by decision trees."
        stages["tri"] = comment, rung("ml", tree, 6, _rounded(2 * gaussians / 3))
    if climbs:
        lda = f"lda = {{ context = {LDA_CONTEXT}, dimensions = {LDA_DIMENSIONS} }}"
        comment = "Neighbouring frames, spliced and projected by LDA and MLLT."
        stages["lda"] = comment, rung(list(stages)[-1], [lda, *tree], 8, gaussians)
    if climbs and size.has_speakers:
        comment = "Speaker-adaptive training: an fMLLR transform for each speaker."
        stages["sat"] = comment, rung("lda", ["fmllr = {}", *tree], 9, gaussians)
    comment = 'Discriminative training. Try "bmmi", "mpe" or "mce_lattice" in a stage like this.'
    stages["mmi"] = comment, _discriminative(list(stages)[-1], large_search, sparing)

    notes = [
        f"Stages: {', '.join(stages)}, for about {spoken_duration(size.hours)} of training speech."
    ]
    if ties:
        notes.append(f"Sizes: up to {states:,} tied states and {gaussians:,} Gaussians.")
    elif climbs:
        notes.append("No triphones: the units are whole words, or too many for a tree.")
    else:
        notes.append("No triphones, LDA or SAT: they need at least 5 minutes of speech.")
    if climbs and not size.has_speakers:
        notes.append("No SAT: it needs to know which utterances share a speaker.")
    if sparing:
        notes.append("To save time, the stages decode dev only now and then; see dev_every.")
    estimates = climbs and not size.has_language_model
    if estimates:
        notes.append("No language model was found, so a trigram of the training text is used.")
    tables = [_model(size), _decoding(climbs, large_search, estimates)]
    tables += [[f"# {why}", f"[stages.{name}]", *lines] for name, (why, lines) in stages.items()]
    return Ladder("".join("\n" + "\n".join(lines) + "\n" for lines in tables), notes)


def _model(size: Size) -> list[str]:
    floor = 0.01 if size.hours > LARGE_HOURS else 0.1
    lines = [f"variance_floor = {floor}  # of the data's variance; a high floor suits little data"]
    states = ["states_per_phone = 8  # each unit is a whole word"] if size.whole_words else []
    return ["[model]", *lines, *states]


def _decoding(climbs: bool, large_search: bool, estimates: bool) -> list[str]:
    lines = ["[decode]", "# Every pair of an LM weight and a penalty is tried on dev."]
    if large_search:
        lines += ["lm_weights = [10, 12, 14, 16, 18]", "word_penalties = [0, 0.5, 1]", "beam = 14"]
        lines.append("max_active = 3000  # bounds the time of a frame, however hard the speech is")
    else:
        lines += [f"lm_weights = {[9, 13, 18] if climbs else [6, 9, 13]}", "word_penalties = [0]"]
    return lines + (['language_model = "trigram"  # of the training text'] if estimates else [])


def _monophones(only_align: bool) -> list[str]:
    iterations, gaussians = (12, 1000) if only_align else (18, 2400)
    growth = f"gaussians = {gaussians}, split_from = 4, split_until = {10 if only_align else 11}"
    return [f"iterations = {iterations}", ALIGNING, f'optimizer = {{ name = "em", {growth} }}']


def _discriminative(start: str, large_search: bool, sparing: bool) -> list[str]:
    scale, tau = (0.08, 100) if large_search else (0.05, 20)
    lattice = f"search_beam = 12, beam = 7{', max_active = 2000' if large_search else ''}"
    groups = ', groups = ["means"]' if large_search else ""  # the variances overfit sooner
    return [
        f'start = "{start}"',
        "iterations = 4",
        *(["dev_every = 4  # the start, and the end"] if sparing else []),
        f'criterion = {{ name = "mmi", acoustic_scale = {scale}, lattice = {{ {lattice} }} }}',
        f'optimizer = {{ name = "ebw", e = 2, tau = {tau}{groups} }}',
    ]


def _rounded(value: float) -> int:
    """Round to two significant digits."""
    return int(float(f"{value:.2g}"))

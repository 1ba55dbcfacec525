"""decode, align and score."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import fmean

import kaldialign
import numpy as np
import pytest
import soundfile

from dist_train.corpus.lexicon import make_lexicon
from dist_train.corpus.synthetic import LEXICON, write_synthetic_corpus
from dist_train.experiments.run import run_job
from dist_train.tasks.recognition.recognizer import Recognizer
from tests.cli.invoking import invoke, output, refusal
from tests.experiments.jobs import adapted_job, transcripts

PHONE_STAGE = 'stages.phones={start="sat", units="phones", criterion="ml", iterations=0}'


@pytest.fixture(scope="module")
def run(synthetic, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    (folding := tmp_path_factory.mktemp("maps") / "vowels").write_text("IH IY\n")
    run_job(adapted_job(synthetic, PHONE_STAGE, f"corpus.folding={folding}"), out, workers=0)
    return out


@pytest.fixture(scope="module")
def audio(synthetic):
    return sorted(synthetic.glob("wav/speaker00/*.wav"))


@pytest.fixture(scope="module")
def text(synthetic):
    return synthetic / "etc/synthetic_test.transcription"


@pytest.fixture(scope="module")
def with_fillers(run, tmp_path_factory):
    """SHE is a filler that the test set has. HUSH is one that fits into any silence."""
    recognizer, folder = Recognizer.load(run / "mono/model"), tmp_path_factory.mktemp("fillers")
    words = recognizer.grammar.lexicon.pronunciations | {"HUSH": [("SIL",)]}
    grammar = replace(recognizer.grammar, lexicon=make_lexicon(words, "SIL", ["HUSH", "SHE"]))
    replace(recognizer, grammar=grammar.uniform(), beam=200.0).save(folder / "model")
    return folder / "model"


def ctm(printed):
    """By id, rows of label, start, end and perhaps confidence."""
    rows = {}
    for key, channel, start, length, label, *sure in map(str.split, printed.splitlines()):
        assert channel == "1"
        end = round(float(start) + float(length), 3)
        rows.setdefault(key, []).append((label, float(start), end, *map(float, sure)))
    return rows


def decoded(model, *arguments):
    printed = output("decode", model, *arguments, "--format", "json")
    return list(map(json.loads, printed.splitlines()))


def labels(rows):
    return [row[0] for row in rows]


def assert_plausible(words, path):
    """Synthetic speech has 50 ms or more of silence at each end, and no word lasts 0.7 s."""
    assert all(0.05 < end - start < 0.7 for _, start, end, *_ in words)
    assert all(one[2] <= other[1] for one, other in pairwise(words))
    assert 0.02 < words[0][1] < 0.4
    assert 0.02 < soundfile.info(path).duration - words[-1][2] < 0.5


@pytest.mark.parametrize("stage", ["mono", "pmce"])
def test_every_format_has_the_words_that_the_run_found(run, audio, stage):
    model, hypotheses = run / stage / "model", run / stage / "test.hyp.trn"
    assert output("decode", model, *audio) == hypotheses.read_text()
    timed = ctm(output("decode", model, *audio, "--format", "ctm"))
    assert {key: labels(rows) for key, rows in timed.items()} == transcripts(hypotheses)
    for path, each in zip(audio, decoded(model, *audio), strict=True):
        words = timed[path.stem]
        assert_plausible(words, path)
        assert all(0 < confidence <= 1 for *_, confidence in words)
        assert (each["id"], each["text"]) == (path.stem, " ".join(labels(words)))
        fields = ("word", "start", "end", "confidence")
        assert each["words"] == [dict(zip(fields, word, strict=True)) for word in words]
        assert [entry["text"] for entry in each["n_best"]] == [each["text"]]


def test_an_n_best_list_is_distinct_ranked_and_led_by_the_best_path(run, audio):
    model, lines = run / "pmce/model", []
    for each in decoded(model, *audio, "--n-best", 3):
        texts, scores = zip(*((e["text"], e["score"]) for e in each["n_best"]), strict=True)
        assert texts[0] == each["text"]
        assert len(set(texts)) == len(texts) <= 3
        assert list(scores) == sorted(scores, reverse=True)
        lines += [f"{words} ({each['id']}-{rank})" for rank, words in enumerate(texts, start=1)]
    assert len(lines) > len(audio)
    assert output("decode", model, *audio, "--n-best", 3).splitlines() == lines


@pytest.mark.parametrize("options", [["1", "--format", "ctm"], ["0"], ["1001"]])
def test_an_impossible_n_best_list_is_refused(options):
    result = invoke("decode", "model", "a.wav", "--n-best", *options)
    assert result.exit_code == 2
    assert "--n-best" in result.stderr


def test_wrong_words_have_lower_confidence(run, tmp_path):
    write_synthetic_corpus(tmp_path, speakers=8, utterances_each=5, seed=1)
    said = transcripts(tmp_path / "etc/synthetic_train.transcription")
    confidences = {True: [], False: []}
    files = sorted(tmp_path.glob("wav/speaker0[1-7]/*.wav"))
    for each in decoded(run / "pmce/model", *files, "--separately"):  # which makes more errors
        pairs = kaldialign.align(said[each["id"]], each["text"].split(), "*")
        right = [true == heard for true, heard in pairs if heard != "*"]
        for is_right, word in zip(right, each["words"], strict=True):
            confidences[is_right].append(word["confidence"])
    assert len(confidences[False]) >= 5
    assert fmean(confidences[False]) < fmean(confidences[True]) - 0.05


def test_fillers_are_left_out_of_every_format(run, with_fillers, audio):
    assert "SHE" in output("decode", run / "mono/model", *audio)
    for options in (["trn", "--n-best", 3], ["ctm"], ["json", "--n-best", 3]):
        printed = output("decode", with_fillers, *audio, "--format", *options)
        assert "LESS" in printed
        assert not re.search(r"\b(SHE|HUSH)\b", printed)


def test_sentences_that_differ_only_in_fillers_do_not_shorten_the_list(with_fillers, audio):
    for each in decoded(with_fillers, *audio, "--n-best", 5):
        assert len({entry["text"] for entry in each["n_best"]}) == 5
        assert each["n_best"][0]["text"] == each["text"]


def test_a_phone_models_output_is_not_folded(run, audio):
    printed = output("decode", run / "phones/model", *audio)
    assert "IH" in printed
    assert printed.replace("IH", "IY") == (run / "phones/test.hyp.trn").read_text()


def test_audio_too_short_for_any_sentence_decodes_to_nothing(run, tmp_path):
    model, blip = run / "pmce/model", tmp_path / "blip.wav"
    soundfile.write(blip, np.zeros(500), 16000)
    assert output("decode", model, blip) == "(blip)\n"
    assert output("decode", model, blip, "--n-best", 2) == "(blip-1)\n"
    assert output("decode", model, blip, "--format", "ctm") == ""
    assert decoded(model, blip) == [{"id": "blip", "text": "", "words": [], "n_best": []}]


@pytest.mark.parametrize("stage", ["mono", "pmce"])
def test_aligned_words_are_spanned_by_their_phones(run, text, audio, stage):
    arguments = ["align", run / stage / "model", text, *audio]
    words, phones = ctm(output(*arguments)), ctm(output(*arguments, "--phones"))
    assert {key: labels(rows) for key, rows in words.items()} == transcripts(text)
    for path in audio:
        assert_plausible(words[path.stem], path)
        own = phones[path.stem]
        assert [start for _, start, _ in own] == [0, *(end for _, _, end in own[:-1])]
        for word, start, end in words[path.stem]:
            assert " ".join(labels(p for p in own if start <= p[1] < end)) in LEXICON[word]


def test_times_follow_the_audio(run, text, audio, tmp_path):
    samples, rate = soundfile.read(audio[0])
    lead = np.tile(samples[: rate // 20], 4)  # 0.2 s of its own silence
    soundfile.write(tmp_path / audio[0].name, np.append(lead, samples), rate)
    others = [shutil.copy(path, tmp_path) for path in audio[1:]]
    before, after = (
        ctm(output("align", run / "mono/model", text, *files))[audio[0].stem]
        for files in (audio, [tmp_path / audio[0].name, *others])
    )
    delays = [late[2] - early[2] for early, late in zip(before, after, strict=True)]
    assert delays == pytest.approx([0.2] * len(before), abs=0.035)


def test_a_textgrid_has_the_ctm_labels_and_spans_the_audio(run, text, audio, tmp_path):
    arguments = ["align", run / "pmce/model", text, *audio]
    words = ctm(output(*arguments, "--textgrid", tmp_path / "new"))
    phones = ctm(output(*arguments, "--phones"))
    assert len(list((tmp_path / "new").iterdir())) == len(audio)
    for path in audio:
        grid, tiers = (tmp_path / "new" / f"{path.stem}.TextGrid").read_text(), {}
        for tier in re.split(r"item \[\d\]:", grid)[1:]:
            found = re.findall(r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"', tier)
            rows = [(label, float(start), float(end)) for start, end, label in found]
            assert f"intervals: size = {len(rows)}\n" in tier
            assert [row[1] for row in rows] == [0, *(row[2] for row in rows[:-1])]
            assert rows[-1][2] == pytest.approx(soundfile.info(path).duration, abs=1e-4)
            tiers[re.search('name = "(.*)"', tier)[1]] = rows
        assert [row for row in tiers["words"] if row[0]] == words[path.stem]
        assert [row[:2] for row in tiers["phones"]] == [row[:2] for row in phones[path.stem]]


def test_transcripts_match_as_in_training(run, text, audio, tmp_path):
    lines = [f"{key}\t<s> !SIL {' '.join(w).lower()} </s>" for key, w in transcripts(text).items()]
    (tmp_path / "text").write_text("\r\n".join(["other XYZZY", *reversed(lines)]), "utf-16")
    expected = output("align", run / "mono/model", text, *audio)
    assert output("align", run / "mono/model", tmp_path / "text", *audio) == expected


def test_a_name_with_a_space_and_a_decomposed_accent_finds_its_line(run, audio, tmp_path):
    path = shutil.copy(audio[0], tmp_path / "cafe\u0301 1.wav")
    (tmp_path / "a.trn").write_text("FILL LESS (caf\u00e9 1)\n", "utf-8")
    rows = ctm(output("align", run / "mono/model", tmp_path / "a.trn", path))
    assert labels(rows["cafe\u0301_1"]) == ["FILL", "LESS"]


def test_files_aligned_separately_do_not_affect_each_other(run, text, audio):
    arguments = ["align", run / "pmce/model", text, "--phones"]
    alone = output(*arguments, audio[0])
    assert output(*arguments, *audio, "--separately").startswith(alone)
    assert not output(*arguments, *audio).startswith(alone)


def test_align_goes_on_past_unusable_files_and_then_names_them(run, text, audio, tmp_path):
    said, path, bad = transcripts(text), tmp_path / "text", tmp_path / "bad.wav"
    bad.write_text("not audio")
    lines = ["ME XYZZY", "MOON " * 50, " ".join(said[audio[2].stem])]
    rows = [f"{each.stem} {line}\n" for each, line in zip(audio, lines, strict=False)]
    path.write_text("".join([*rows, "bad ME\n"]))
    grids = tmp_path / "grids"
    printed, problems = refusal(
        "align", run / "pmce/model", path, bad, *audio[:4], "--textgrid", grids
    )
    assert list(ctm(printed)) == [each.stem for each in grids.iterdir()] == [audio[2].stem]
    assert problems.pop(1).startswith(f"{bad}: is not readable audio")
    assert problems == [
        f"{audio[3]}: 'speaker00-03' has no line in {path}",
        f"{path}:1: 'XYZZY' is not in the model's lexicon",
        f"{path}:2: {audio[1]} is too short for its words",
    ]


def test_faults_that_leave_the_request_unclear_stop_align_at_once(run, audio, tmp_path):
    model, path = run / "mono/model", tmp_path / "text"
    path.write_text("speaker00-00 ME\nspeaker00-00 SHE\n")
    duplicate = f"{path}:2: duplicate id 'speaker00-00', first at {path}:1"
    assert refusal("align", model, path, *audio) == ("", [duplicate])
    folder = f"{tmp_path}: is a folder without audio files"
    assert refusal("align", model, path, tmp_path) == ("", [folder])


@pytest.fixture
def scoring(tmp_path):
    (tmp_path / "ref").write_text("a q aa ix s\n")
    (tmp_path / "hyp").write_text("AO IH Z (a)\n")
    return ["score", tmp_path / "ref", tmp_path / "hyp", "--json", "--folding", tmp_path / "map"]


def test_score_folds_both_sides_in_any_case(scoring):
    scoring[-1].write_text("ao AA\nIX ih\nq\n")
    counts = json.loads(output(*scoring))
    assert (counts["words"], counts["errors"], counts["substitutions"]) == (3, 1, 1)
    assert json.loads(output(*scoring[:-2]))["errors"] == 4


def test_score_names_a_folding_that_cannot_be_meant(scoring, caplog):
    path = scoring[-1]
    assert refusal(*scoring)[1] == [f"{path}: no such file"]
    path.write_text("s z\nS sh\n")
    assert refusal(*scoring)[1] == [f"{path}: folds 'S' differently by case, which scoring ignores"]
    path.write_text("x y\n")
    assert json.loads(output(*scoring))["errors"] == 4
    assert "folds none of the transcripts' labels" in caplog.text


def cheapest(arcs):
    """Of arcs (source, target, word, cost) in order: the cost and the words of the best path."""
    best = {"0": (0.0, [])}
    for source, target, word, cost in arcs:
        longer = (
            best[source][0] + cost,
            best[source][1] + ([] if word in ("!NULL", "<eps>") else [word]),
        )
        best[target] = min(best.get(target, longer), longer)
    return best[max(best, key=int)]


def test_the_best_path_of_either_lattice_is_the_transcript(run, audio, tmp_path):
    model = shutil.copytree(run / "sat/model", tmp_path / "model")
    recognizer = Recognizer.load(model)
    replace(recognizer, weights=recognizer.weights._replace(word_penalty=0.7)).save(model)
    printed = output("decode", model, *audio, "--format=json", "--lattices", tmp_path)
    symbols = dict(map(str.split, (tmp_path / "words.txt").read_text().splitlines()))
    assert symbols.pop("<eps>") == "0"
    assert symbols.keys() == LEXICON.keys()
    for line in map(json.loads, printed.splitlines()):
        *rows, _ = map(str.split, (tmp_path / f"{line['id']}.fst.txt").read_text().splitlines())
        cost, words = cheapest((a, b, word, float(cost)) for a, b, word, _, cost in rows)
        assert (words, -cost) == (
            line["text"].split(),
            pytest.approx(line["n_best"][0]["score"], abs=0.01),
        )

        lines = (tmp_path / f"{line['id']}.slf").read_text().splitlines()
        _, _, weights, sizes, *rest = (dict(re.findall(r"(\w+)=(\S+)", each)) for each in lines)
        scale, penalty = map(float, weights.values())
        links = rest[int(sizes["N"]) :]
        assert len(links) == int(sizes["L"]) == len(rows)
        scores = [
            float(e["a"]) + scale * float(e["l"]) + penalty * (e["W"] != "!NULL") for e in links
        ]
        arcs = ((e["S"], e["E"], e["W"], -score) for e, score in zip(links, scores, strict=True))
        assert cheapest(arcs) == (pytest.approx(scale * cost, abs=0.02), words)


def edited(run, tmp_path, old, new):
    path = shutil.copytree(run / "mono/model", tmp_path / "model") / "lexicon.txt"
    path.write_text(path.read_text().replace(old, new, 1))
    return path


def test_an_edited_lexicon_is_not_hidden_by_the_stored_network(run, audio, tmp_path, monkeypatch):
    monkeypatch.setattr("dist_train.decoding.grammar.WORTH_STORING", 0)
    word = output("decode", run / "mono/model", audio[0]).split()[0]
    lines = (run / "mono/model/lexicon.txt").read_text().splitlines(keepends=True)
    path = edited(run, tmp_path, "".join(x for x in lines if x.startswith(f"{word}\t")), "")
    assert word not in output("decode", path.parent, audio[0]).split()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("NEW\tSIL OOH\n", "'OOH' is not one of the model's phones"),
        ("NEW N UW\n", "expected a word, a tab and its phones"),
        ("NEW\t\n", "expected a word, a tab and its phones"),
    ],
)
def test_a_faulty_line_in_a_models_lexicon_is_named(run, audio, tmp_path, line, cause):
    path = edited(run, tmp_path, "\n", "\n" + line)
    assert refusal("decode", path.parent, audio[0])[1] == [f"{path}:2: {cause}"]


def test_decoding_with_a_stored_network_loads_only_what_it_uses():
    formats = Path(__file__).parents[1] / "formats/v3"
    script = f"""
import sys
from dist_train.cli.app import app
from dist_train.corpus import lexicon
from dist_train.decoding import grammar
grammar.WORTH_STORING = 0
if sys.argv[1] == "again":
    del lexicon._parsed
app(["decode", r"{formats}/arrays/model", r"{formats}/speech.flac"], standalone_mode=False)
print(*sys.modules)
"""
    for turn in ("first", "again"):  # the first may compile
        printed = subprocess.check_output([sys.executable, "-c", script, turn], text=True).split()
    assert "(speech)" in printed
    assert {"scipy.linalg", "scipy.fft", "pandas", "matplotlib", "torch", "ray"}.isdisjoint(printed)
    assert "pyarrow.compute" not in printed

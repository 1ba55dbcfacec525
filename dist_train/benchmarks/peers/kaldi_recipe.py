"""Kaldi's recipe for read speech: the scripts of `egs/wsj/s5` at their defaults, as one job."""

import os
import shlex
import shutil
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from dist_train.benchmarks.peers import kaldi_files
from dist_train.benchmarks.processes import Usage, measured
from dist_train.benchmarks.recipe.steps import (
    BOOST,
    MMI_ITERATIONS,
    Costs,
    Step,
    sampled_speakers,
)
from dist_train.common.errors import UserError
from dist_train.common.storage import read_json, write_json, write_text
from dist_train.config.recognizer import HmmJob
from dist_train.corpus.held_out import split_sets
from dist_train.corpus.reading import Corpus
from dist_train.corpus.vocabulary import UNKNOWN_WORD
from dist_train.decoding.decoder import scored_words
from dist_train.decoding.lattices import Weights
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.recognition.settings import best_candidate

VERSION = 1
SCRIPTS = "steps", "utils"
SHORTEST = 500  # utterances, on which the monophones are trained
BEAMS = 8, 9, 10, 11, 12, 13  # the last is its default

PREPARING = """
utils/prepare_lang.sh dict {unknown} data/local data/lang
utils/format_lm.sh data/lang lm.gz dict/lexicon.txt data/lang_test
for split in train dev test; do
  steps/make_mfcc.sh --nj 1 data/$split
  steps/compute_cmvn_stats.sh data/$split
done
"""
TRAINING = {
    "mono": """
utils/subset_data_dir.sh --shortest data/train {shortest} data/short
steps/train_mono.sh --boost-silence 1.25 --nj 1 data/short data/lang exp/mono
steps/align_si.sh --boost-silence 1.25 --nj 1 data/train data/lang exp/mono exp/mono_ali
""",
    "tri": """
steps/train_deltas.sh --boost-silence 1.25 2000 10000 data/train data/lang exp/mono_ali exp/tri
steps/align_si.sh --nj 1 data/train data/lang exp/tri exp/tri_ali
""",
    "lda": """
steps/train_lda_mllt.sh --splice-opts '--left-context=3 --right-context=3' \
  2500 15000 data/train data/lang exp/tri_ali exp/lda
steps/align_si.sh --nj 1 --use-graphs true data/train data/lang exp/lda exp/lda_ali
""",
    "sat": "steps/train_sat.sh 2500 15000 data/train data/lang exp/lda_ali exp/sat",
    "graph": "utils/mkgraph.sh data/lang_test exp/sat exp/sat/graph",
}
DECODING = "steps/decode_fmllr.sh --nj 1 --skip-scoring true exp/sat/graph data/{0} exp/sat/{0}"
SAMPLING = """
utils/subset_data_dir.sh --spk-list speakers data/train data/sample
steps/align_fmllr.sh --nj 1 data/sample data/lang exp/sat exp/sample_ali
"""
LATTICES = """
steps/make_denlats.sh --nj 1 --transform-dir exp/sample_ali data/sample data/lang exp/sat exp/lats
"""
MMI = f"""
steps/train_mmi.sh --boost {BOOST} --num-iters {MMI_ITERATIONS} \
  data/sample data/lang exp/sample_ali exp/lats exp/mmi
"""
ADAPTING = """
apply-cmvn --utt2spk=ark:data/dev/utt2spk scp:data/dev/cmvn.scp scp:data/dev/feats.scp ark:- |
  splice-feats $(cat exp/sat/splice_opts) ark:- ark:- |
  transform-feats exp/sat/final.mat ark:- ark:- |
  transform-feats --utt2spk=ark:data/dev/utt2spk ark:exp/sat/dev/trans.1 ark:- ark:adapted
"""
# The options are those of decode.sh.
SEARCHING = """
gmm-latgen-faster --max-active=7000 --beam={beam} --lattice-beam=6 --acoustic-scale=0.083333 \
  --allow-partial=true exp/{model}/final.mdl exp/sat/graph/HCLG.fst ark:{features} ark:lattices
"""
BEST_PATHS = """
lattice-scale --inv-acoustic-scale={lm_weight} '{lattices}' ark:- |
  lattice-add-penalty --word-ins-penalty={word_penalty} ark:- ark:- |
  lattice-best-path ark:- ark,t:-
"""


def find_scripts(checkout: Path) -> Path:
    """The folder that has `steps` and `utils`, given that folder or the checkout's top."""
    for folder in (checkout, checkout / "egs" / "wsj" / "s5"):
        if all((folder / name).is_dir() for name in SCRIPTS):
            break
    else:
        raise UserError(f"--kaldi {checkout}: has no egs/wsj/s5/steps and utils")
    if missing := [name for name in ("gmm-latgen-faster", "perl") if not shutil.which(name)]:
        raise UserError(
            f"--kaldi needs Kaldi's programs and Perl; not on PATH: {' '.join(missing)}"
        )
    return folder.absolute()


class KaldiRecipe:
    """One run in `folder`. It takes over the steps that an earlier run finished there."""

    def __init__(self, scripts: Path, folder: Path, job: HmmJob, corpus: Corpus) -> None:
        self._scripts, self._folder, self._job, self._corpus = scripts, folder, job, corpus
        sets = split_sets(corpus.sets, job.corpus, None)
        self._sets = {split: kaldi_files.named(own, split) for split, own in sets.items()}
        self._record = folder / "steps.json"
        self._done = read_json(self._record, VERSION) if self._record.exists() else {}

    def run(self) -> Costs:
        if not self._done:
            self._write_files()
        unknown = shlex.quote(self._corpus.lexicon.spellings(UNKNOWN_WORD)[0])
        shortest = min(SHORTEST, len(self._sets["train"]))
        scripts = {"features": PREPARING.format(unknown=unknown)}
        scripts |= {name: each.format(shortest=shortest) for name, each in TRAINING.items()}
        to_test = [self._step(name, self._script, each) for name, each in scripts.items()]
        to_test += [self._step(split, self._decode, split) for split in ("dev", "test")]
        self._step("adapting", self._script, ADAPTING + SAMPLING)  # neither side is charged for it
        beams = [self._step(f"beam {beam}", self._search, "sat", beam) for beam in BEAMS]
        lattices = self._step("lattices", self._script, LATTICES)
        mmi = self._step("bmmi", self._script, MMI)
        rate = self._step("bmmi on dev", self._search, "mmi", BEAMS[-1]).wer
        boosting = [lattices, mmi._replace(wer=rate)]
        return Costs(to_test, boosting, beams, boosting)

    def _write_files(self) -> None:
        folder, frontend, corpus = self._folder, self._job.frontend, self._corpus
        if corpus.language_model is None:
            raise UserError(f"{self._job.corpus.path}: Kaldi's recipe needs an ARPA language model")
        shutil.rmtree(folder, ignore_errors=True)
        for split, utterances in self._sets.items():
            kaldi_files.write_set(folder, split, utterances, frontend)
        kaldi_files.write_language(folder, corpus.lexicon, corpus.language_model)
        training = self._sets["train"]
        sample = sampled_speakers(each.speaker for each in training.values())
        chosen = {
            kaldi_files.speaker_of(k) for k, each in training.items() if each.speaker in sample
        }
        kaldi_files.write_rows(folder / "speakers", ([each] for each in sorted(chosen)))
        options = f"--use-energy=false\n--sample-frequency={frontend.sample_rate}\n"
        write_text(folder / "conf" / "mfcc.conf", options)
        write_text(folder / "path.sh", "export LC_ALL=C PATH=$PWD/utils:$PATH\n")
        for name in SCRIPTS:
            (folder / name).symlink_to(self._scripts / name)

    def _step(self, name: str, work: Callable[..., Step], *arguments: object) -> Step:
        if name not in self._done:
            self._done[name] = work(*arguments)._replace(name=name)
            write_json(self._record, VERSION, self._done)
        return Step(*self._done[name])

    def _shell(self, script: str) -> Usage:
        path = os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"]))  # `python`
        variables = {"PATH": path, "LC_ALL": "C", "OPENBLAS_NUM_THREADS": "1"}
        command = "bash", "-e", "-o", "pipefail", "-c", script
        return measured(*command, folder=self._folder, spare=1, variables=variables)

    def _script(self, script: str) -> Step:
        used = self._shell(script)
        return Step("", used.cpu_seconds, used.peak_gib)

    def _decode(self, split: str) -> Step:
        """Both passes and the best paths. Dev chooses the weights, from the job's candidates."""
        step, lattices = self._script(DECODING.format(split)), f"exp/sat/{split}/lat.1.gz"
        candidates = self._job.decode.candidates() if split == "dev" else [self._weights]
        score = partial(self._score, split, f"ark:gunzip -c {lattices}|")
        seconds, rates = zip(*map(score, candidates), strict=True)
        best = best_candidate(rates)
        self._done["weights"] = candidates[best]
        return step._replace(cpu_seconds=step.cpu_seconds + sum(seconds), wer=rates[best])

    @property
    def _weights(self) -> Weights:
        return Weights(*self._done["weights"])

    def _search(self, model: str, beam: float) -> Step:
        """One search of dev, less the time that the program takes to load its graph."""
        script = partial(SEARCHING.format, model=model, beam=beam)
        loading = self._script(script(features="/dev/null").strip() + " || true").cpu_seconds
        step = self._script(script(features="adapted"))
        rate = self._score("dev", "ark:lattices", self._weights)[1]
        return step._replace(cpu_seconds=step.cpu_seconds - loading, wer=rate)

    def _score(self, split: str, lattices: str, weights: Weights) -> tuple[float, float]:
        """The CPU seconds that the lattices' best paths take, and their WER."""
        used = self._shell(BEST_PATHS.format(lattices=lattices, **weights._asdict()))
        table = (self._folder / "data" / "lang" / "words.txt").read_text(encoding="utf-8").split()
        words, lexicon = dict(zip(table[1::2], table[::2], strict=True)), self._corpus.lexicon
        references = {k: scored_words(v.words, lexicon) for k, v in self._sets[split].items()}
        hypotheses: dict[str, Sequence[str]] = dict.fromkeys(references, ())
        for key, *numbers in map(str.split, used.output.splitlines()):
            hypotheses[key] = scored_words(map(words.__getitem__, numbers), lexicon)
        return used.cpu_seconds, total_errors(references, hypotheses).wer

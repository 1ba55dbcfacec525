"""From the test set's features to its words, on one core. Each side's LM weight is tuned on dev."""

from functools import partial

from dist_train.benchmarks.bench import Bench, Measurement
from dist_train.benchmarks.peers import pocketsphinx
from dist_train.benchmarks.subject import sized
from dist_train.benchmarks.timing import Pass, race, seconds_of, timed
from dist_train.common.storage import Json
from dist_train.decoding.decoder import Decoder
from dist_train.decoding.lattices import Weights
from dist_train.decoding.space import Space
from dist_train.models.gmm.model import GmmHmm
from dist_train.scoring.word_errors import total_errors
from dist_train.tasks.recognition.settings import best_candidate

PEER = "pocketsphinx"
LM_WEIGHTS = 6.0, 9.0, 13.0  # wider than the quick job's, as the peer may prefer a low one


def decoding(bench: Bench) -> list[Measurement]:
    return [_against_peer(bench, model) for model in bench.subject.models]


def _against_peer(bench: Bench, model: GmmHmm) -> Measurement:
    subject, work = bench.subject, sized("decoding", model)
    if not pocketsphinx.INSTALLED:
        return Measurement(work, None, f"× {PEER}", 2)
    data, grammar, settings = subject.data, subject.grammar(), subject.job.decode
    features = {split: list(map(subject.features, data.sets[split])) for split in ("dev", "test")}
    space, scorer = Space(grammar, model.topology), model.scorer()

    def ours(split: str, weight: float) -> Pass:
        decoder = Decoder(space, Weights(weight, 0), settings.beam)
        return timed(lambda: [decoder.transcribe(scorer.score(x).scores) for x in features[split]])

    def theirs(split: str, weight: float) -> Pass:
        with bench.scratch() as folder:
            return pocketsphinx.decode(folder, model, grammar, features[split], weight)

    def error_rate(split: str, found: Pass) -> float:
        references = data.references(split)
        hypotheses = dict(zip(references, map(data.scored, found.answer), strict=True))
        return total_errors(references, hypotheses).metrics("wer")["wer"]

    sides, weights = {}, {}
    for name, side in {"dist-train": ours, PEER: theirs}.items():
        errors = [error_rate("dev", side("dev", weight)) for weight in LM_WEIGHTS]
        weights[name] = LM_WEIGHTS[best_candidate(errors)]
        sides[name] = partial(side, "test", weights[name])
    best = race(sides, rounds=2)
    rates = {name: error_rate("test", found) for name, found in best.items()}
    details: Json = {"seconds": seconds_of(best), "wer": rates, "lm_weight": weights}
    details["our_wer_at_its_weight"] = error_rate("test", ours("test", weights[PEER]))
    ratio = best[PEER].seconds / best["dist-train"].seconds
    agrees = rates["dist-train"] <= rates[PEER]
    return Measurement(work, ratio, f"× {PEER}", 2, details=details, agrees=agrees)

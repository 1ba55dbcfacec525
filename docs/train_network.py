"""Train a small network on AN4: first on a GMM's alignments, then by MMI.

dist-train run jobs/an4_quick.toml
python docs/train_network.py data/an4 runs/an4_quick/ml/model
"""

import sys
from pathlib import Path

import kaldialign
import torch
from torch import nn

import dist_train

SCALE = 0.3  # of the network's scores against the language model


def read_set(corpus, name, model):
    """Each utterance's features and text."""
    listed = next(corpus.glob(f"etc/*_{name}.fileids"))
    features = model.features(corpus / f"wav/{each}.wav" for each in listed.read_text().split())
    lines = listed.with_suffix(".transcription").read_text().splitlines()
    pairs = (line.replace("<s>", "").replace("</s>", "").rsplit("(", 1) for line in lines)
    return [(torch.from_numpy(features[key.strip(") ")]), text) for text, key in pairs]


def main(corpus, model_folder, frame_epochs=8, sequence_epochs=3):
    torch.manual_seed(0)
    model = dist_train.load_model(model_folder)
    train, test = (read_set(Path(corpus), name, model) for name in ("train", "test"))
    network = nn.Sequential(
        *(nn.LazyConv1d(256, 5, padding="same"), nn.ReLU(), nn.Dropout(0.2)),
        *(nn.Conv1d(256, 256, 3, padding="same", dilation=3), nn.ReLU(), nn.Dropout(0.2)),
        nn.Conv1d(256, model.num_states, 1),
    )

    def scores(features):  # [frames, states]
        return network(features.T).T

    def fit(loss, targets, epochs, rate):
        optimizer = torch.optim.Adam(network.train().parameters(), rate)
        for _ in range(epochs):
            for index in torch.randperm(len(train)):
                optimizer.zero_grad()
                loss(scores(train[index][0]), targets[index]).backward()
                optimizer.step()

    def error_rate():
        network.eval()
        heard = [model.decode_scores(scores(x), lm_weight=1 / SCALE).text for x, _ in test]
        pairs = [
            (text.split(), words.split()) for (_, text), words in zip(test, heard, strict=True)
        ]
        errors = sum(kaldialign.edit_distance(*pair)["total"] for pair in pairs)
        return 100 * errors / sum(len(said) for said, _ in pairs)

    states = [torch.from_numpy(model.align(features, text)) for features, text in train]
    fit(nn.CrossEntropyLoss(), states, frame_epochs, 5e-4)
    rates = {"cross-entropy": error_rate()}
    mmi = dist_train.SequenceLoss(model, "mmi", acoustic_scale=SCALE)
    fit(mmi, [text for _, text in train], sequence_epochs, 5e-5)
    return rates | {"MMI": error_rate()}


if __name__ == "__main__":
    for name, rate in main(*sys.argv[1:3]).items():
        print(f"test WER after {name}: {rate:.2f}")

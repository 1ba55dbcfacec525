from collections import Counter

import pytest

from dist_train.common.errors import UserError
from dist_train.corpus.layouts.timit import PHONES
from dist_train.corpus.phone_classes import FEATURES, classes_by
from dist_train.tasks.detection.classes import DetectionSettings, usable_classes

TRAIN = Counter({"AA1": 150, "M": 60, "N": 60, "S": 100, "Z": 500})
DEV = Counter({"AA1": 1, "M": 1, "S": 1})


def usable(**settings):
    return usable_classes(DetectionSettings(**settings), [*TRAIN, "ZH"], TRAIN, DEV)


def test_a_family_leaves_out_its_rare_members_and_says_so(caplog):
    assert usable() == {"AA1": ("AA1",), "S": ("S",)}
    assert "M (60), N (60), Z (500), ZH (0)" in caplog.text


def test_the_phones_of_a_class_count_together():
    expected = {"vowel": ("AA1",), "fricative": ("S", "Z", "ZH"), "nasal": ("M", "N")}
    assert usable(classes=["manner"]) == expected


def test_a_named_class_needs_one_example():
    assert usable(classes=["m"]) == {"M": ("M",)}
    assert usable(define={"hum": ["n", "M"]}) == {"hum": ("M", "N")}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"classes": ["ZH"]}, r"'ZH' \(ZH\) has no examples in the training set"),
        ({"classes": ["Z"]}, r"'Z' \(Z\) has no examples in the dev set"),
        ({"min_examples": 1000}, "no class has detection.min_examples = 1000"),
    ],
)
def test_a_class_without_examples_is_refused(settings, message):
    with pytest.raises(UserError, match=message):
        usable(**settings)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_phone_of_speech_is_in_one_class(feature):
    placed = [phone for members in classes_by(feature, PHONES).values() for phone in members]
    assert sorted(placed) == sorted(set(PHONES) - {"sil", "cl", "vcl", "epi"})

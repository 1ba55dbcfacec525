"""Where a hypothesis and a text agree, against a search of every pairing."""

from functools import cache

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dist_train.decoding.anchors import AGREEING, EDGE_FRAMES, Piece, agreements

words = st.lists(st.integers(0, 1), max_size=40)


def around(sequence, boundary):
    return sequence[boundary - AGREEING : boundary + AGREEING]


@given(words, words)
def test_the_agreements_are_the_most_that_rise_in_both(hypothesis, text):
    @cache
    def most(i, j):
        if i + AGREEING > len(hypothesis) or j + AGREEING > len(text):
            return 0
        agree = around(hypothesis, i) == around(text, j)
        return max(most(i + 1, j), most(i, j + 1), agree + most(i + 1, j + 1))

    ours, theirs = agreements(np.array(hypothesis, np.int64), np.array(text, np.int64))
    assert len(ours) == most(AGREEING, AGREEING)
    assert (np.diff([ours, theirs]) > 0).all()
    assert [around(hypothesis, i) for i in ours] == [around(text, j) for j in theirs]


def test_a_chapter_is_found_in_its_book_though_its_words_are_everywhere():
    random = np.random.default_rng(0)
    book = random.integers(30, size=50_000)
    chapter = np.where(random.random(500) < 0.15, 30, book[31_000:31_500])
    ours, theirs = agreements(chapter, book)
    assert len(ours) > 100
    assert set(theirs - ours) == {31_000}


def test_the_edges_of_any_piece_are_small():
    piece = Piece(np.arange(10**6), np.arange(10**5))
    assert not piece.is_small
    assert piece.edges().is_small
    assert piece.edges().frames[[0, EDGE_FRAMES, -1]].tolist() == [
        0,
        10**6 - EDGE_FRAMES,
        10**6 - 1,
    ]

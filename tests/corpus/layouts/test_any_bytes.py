"""Any bytes, as a manifest, a list or a TextGrid, give a corpus or a UserError, at a small cost."""

import json
import signal
import tracemalloc
from contextlib import contextmanager, suppress

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dist_train.common.errors import UserError
from tests.trees import layout, textgrid, tree

MOST_BYTES, MOST_CPU_SECONDS = 50 * 10**6, 20  # far from any usual cost: they catch a runaway
TIERS = {
    "ann": [(0, 0.5, "yes no")],
    "bob - words": [(0.5, 0.7, "a"), (0.7, 1, "b")],
    "p": [(1, "x")],
}
KEYED = {"u": {"wav": {"file": "{root}/a.wav", "start": 0, "stop": 8000}, "wrd": "yes"}}
VALID = {
    "a.TextGrid": textgrid(TIERS | {"unmatched": [(0.9, 1, "?")]}, 1),
    "a.textgrid": textgrid(TIERS, 1, long=False),
    "train.json": json.dumps(KEYED, indent=1),
    "train.csv": "ID,wav,start,stop,spk_id,wrd\nu,a.wav,0,4000,s,yes\nv,a.wav,4000,8000,s,no\n",
    "metadata.csv": "a|It is 1|It is one|2.5\n",
    "txt.done.data": '( a "yes" )\n',
    "all.stm": "a 1 ann 0 0.5 <o,f0,male> yes\n",
    "words.mlf": '#!MLF!#\n"*/a.lab"\n0 100 yes\n.\n',
}
PIECES = [
    *(bytes([each]) for each in b'\0\n\t "\\/,:|()[]{}=-.0\xff'),
    *(b"nan", b"inf", b"1e999", b"9" * 5000, b"null", b"[]", b"{}", b"\\ud800", "²".encode()),
    *(b"item [", b'"IntervalTier"', b"[" * 5000, b" " * 5000),
]
edits = st.lists(
    st.tuples(
        st.integers(0, 10**6),
        st.sampled_from([0, 1, 2, 9, 10**6]),
        st.sampled_from([b"", *PIECES]) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=3,
)


@contextmanager
def capped():
    def stop(*_):
        pytest.fail("the reader does not come to an end")

    before = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_CPU_SECONDS)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


@pytest.mark.parametrize("name", VALID)
def test_any_bytes_give_a_corpus_or_a_message(name, tmp_path):
    folder = tree(tmp_path / "corpus", {"a.wav": 1, name: VALID[name]})
    assert layout(folder).sets["train"]

    @given(edits | st.binary())
    @example(b"")
    def check(changes):
        data = changes if isinstance(changes, bytes) else VALID[name].encode()
        for place, removed, piece in () if isinstance(changes, bytes) else changes:
            at = place * 7919 % (len(data) + 1)
            data = data[:at] + piece + data[at + removed :]
        (folder / name).write_bytes(data)
        with capped(), suppress(UserError):
            for each in layout(folder).sets["train"]:
                assert each.id
                assert each.start >= 0
                assert each.end is None or each.start < each.end < float("inf")

    check()

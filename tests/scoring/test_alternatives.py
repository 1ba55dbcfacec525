from itertools import chain, product

import kaldialign
from hypothesis import given
from hypothesis import strategies as st

from dist_train.scoring.alternatives import nearest_wording

words = st.lists(st.sampled_from("abc"), max_size=3)


@given(st.lists(st.lists(words, min_size=1, max_size=3), max_size=4), words, words)
def test_the_first_of_the_nearest_wordings_is_chosen(reference, head, tail):
    wordings = (list(chain(*chosen)) for chosen in product(*reference))
    nearest = min(wordings, key=lambda each: kaldialign.edit_distance(each, head + tail)["total"])
    assert nearest_wording(reference, head + tail) == nearest

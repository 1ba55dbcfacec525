from dist_train.corpus.timed import Timed, format_ctm, format_textgrid


def test_rounding_makes_no_overlap_in_a_ctm():
    labels = [Timed("A", 0.0006, 0.0104, 0.98765), Timed("B", 0.0104, 0.02)]
    assert format_ctm("take 1", labels) == "take_1 1 0.001 0.009 A 0.988\ntake_1 1 0.010 0.010 B\n"


def test_a_textgrid_fills_gaps_and_doubles_quotes():
    lines = format_textgrid({"words": [Timed('"A', 0.5, 1)], "none": []}, 2).splitlines()
    texts = [line.split(" = ")[1] for line in lines if "text = " in line]
    assert texts == ['""', '"""A"', '""', '""']

import json

import pytest
from matplotlib.figure import Figure

from dist_train.common.drawing import can_draw
from dist_train.common.errors import UserError
from dist_train.common.storage import write_json
from dist_train.corpus.transcripts import write_trn
from dist_train.results.comparison import compare_stages
from dist_train.results.gain_plot import draw_gains, plot_gains
from dist_train.results.loading import read_stages
from dist_train.stages.registry import result_kinds
from dist_train.tasks.classification.reports import write_confusions
from tests.cli.invoking import output, refusal
from tests.finished_runs import stage, write_run


def compare(*folders):
    return compare_stages(
        read_stages(folders, "test", "f", None, result_kinds()), [], "test", "speaker", 200
    )


def test_each_stage_is_drawn_against_its_own_start(tmp_path):
    write_run(
        tmp_path,
        small=stage(8),
        large=stage(4, gaussians=800),
        mmi_large=stage(3, "mmi", "large", gaussians=790),
        mmi_small=stage(4, "mmi", "small"),
        mpe_small=stage(2, "mpe", "small"),
        phones=stage([1] + [0] * 11, metric="per"),
        mmi_phones=stage(1, "mmi", "phones", metric="per"),
    )
    draw_gains(figure := Figure(), compare(tmp_path))
    words, phones = figure.axes
    _, mmi, mpe = words.lines
    assert (list(mmi.get_ydata()), list(mpe.get_ydata())) == ([50, 25], [75])
    assert list(mmi.get_xdata()) == pytest.approx([100, 800], rel=0.03)
    assert words.get_xscale() == "log"
    assert [tick.get_text() for tick in words.get_xticklabels()] == ["100 (80.0%)", "800 (40.0%)"]
    assert [text.get_text() for text in words.get_legend().texts] == ["mmi", "mpe"]
    (open_interval,) = phones.collections[0].get_segments()
    assert open_interval[0, 1] == phones.get_ylim()[0]


def test_seeds_are_averaged_in_each_group_and_drawn_along_its_key(tmp_path, monkeypatch):
    errors = {("clean", 16): (3, 3), ("clean", 4): (1, 3), ("noisy", 4): (4, 4)}  # of two seeds
    runs = []
    for (corpus, filters), own in errors.items():
        for seed, count in enumerate(own):
            stages = {
                "ml": stage(8),
                "mce": stage(4, "mce", "ml"),
                "dfe": stage(count, "mce", "ml"),
            }
            runs.append(write_run(tmp_path / f"{corpus}{filters}-{seed}", **stages))
            job = {"corpus": {"path": corpus}, "frontend": {"filters": filters}, "stages": {}}
            write_json(runs[-1] / "job.json", 1, {"settings": job})
    figure = Figure()
    monkeypatch.setattr(
        "dist_train.results.gain_plot.plot_gains", lambda t, _: draw_gains(figure, t)
    )
    command = "compare", *runs, "--average", "--baseline=mce", "--resamples=100"
    groups = "--group=frontend.filters", "--group=corpus.path"
    tables = json.loads(output(*command, *groups, "--json", "--plot=a.png"))["tables"]
    assert [tuple(each["group"].values())[::-1] for each in tables] == list(errors)
    clean, noisy = figure.axes
    assert clean.lines[1].get_xydata().tolist() == [[4, 50], [16, 25]]
    assert noisy.lines[1].get_xydata().tolist() == [[4, 0]]
    assert [text.get_text() for text in clean.get_legend().texts] == ["dfe"]
    assert "corpus.path = noisy" in noisy.get_title()
    assert output("compare", runs[0] / "mce", groups[0]).startswith("frontend.filters = 16\n")
    assert "did you mean 'frontend.filters'" in refusal(*command, "--group=frontend.filter")[1][0]
    assert "a number above 0" in refusal(*command, groups[1], "--plot=a.png")[1][0]


@pytest.mark.parametrize(("name", "magic"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml")])
def test_files_are_written_and_names_are_not_mathtext(tmp_path, name, magic):
    run = write_run(tmp_path / "run", **{"$^$": stage(), "mmi": stage(1, "$_$", "$^$")})
    plot_gains(compare(run), tmp_path / "plots" / name)
    (written,) = (tmp_path / "plots").iterdir()
    assert written.read_bytes().startswith(magic)


def test_plots_that_cannot_be_made(tmp_path):
    write_run(tmp_path, ml=stage(0), mmi=stage(1, "mmi", "ml"))
    with pytest.raises(UserError, match=r"must end in \.png or \.svg"):
        plot_gains(compare(tmp_path), tmp_path / "a.jpg")
    for folder in (tmp_path, tmp_path / "mmi"):  # a start without errors, and no start
        with pytest.raises(UserError, match="needs a discriminative stage"):
            plot_gains(compare(folder), tmp_path / "a.png")


@pytest.mark.filterwarnings("error")
def test_a_label_that_the_font_lacks_is_plotted_without_a_warning(tmp_path):
    (folder := tmp_path / "猫").mkdir()
    labels = {"29) first": ["猫"], "sad :( 3": ["dog"]}
    write_trn(folder / "test.ref.trn", labels)
    write_trn(folder / "test.hyp.trn", labels | {"sad :( 3": ["猫"]})
    write_confusions(folder)
    assert (folder / "confusion.csv").read_text() == "true / chosen,dog,猫\ndog,0,1\n猫,0,1\n"
    assert (folder / "confusion.png").stat().st_size
    assert (can_draw("Привет"), can_draw("猫")) == (True, False)

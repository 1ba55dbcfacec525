"""What a sweep shows of its trials: their history, and how much each key mattered."""

import logging
import warnings
from pathlib import Path

import numpy as np
import optuna
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from optuna.trial import TrialState

from dist_train.common.drawing import drawing
from dist_train.common.names import HISTORY_PLOT, IMPORTANCE_PLOT
from dist_train.common.storage import Json
from dist_train.experiments.sweeps.file import SweepSettings
from dist_train.experiments.sweeps.study import Study

log = logging.getLogger(__name__)

STATES = {TrialState.COMPLETE: "complete", TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}


def summary(study: Study) -> list[Json]:
    """List the ended trials for sweep.json. A pruned one has the lowest dev error it reached."""
    return [
        {
            "number": each.number,
            "state": STATES[each.state],
            "values": study.values(each.params),
            "dev_error": each.value,
            "failure": each.user_attrs.get("failure"),
        }
        for each in study.trials
        if each.state in STATES
    ]


def write_sweep_report(study: Study, settings: SweepSettings, out: Path) -> None:
    with drawing(out / HISTORY_PLOT) as figure:
        _draw_history(figure, summary(study))
    if len({each.value for each in study.trials if each.state is TrialState.COMPLETE}) < 2:
        log.warning("no two trials differ on dev, so there is no plot of importance")
        return
    with warnings.catch_warnings(action="ignore"):
        shares = optuna.importance.get_param_importances(study.optuna)
    with drawing(out / IMPORTANCE_PLOT) as figure:
        figure.set_size_inches(8, 1.2 + 0.4 * len(settings.search))
        axes = figure.add_subplot(xlabel="importance for the dev error, by Optuna's estimate")
        axes.barh(list(shares), list(shares.values()))
        axes.invert_yaxis()


def _draw_history(figure: Figure, trials: list[Json]) -> None:
    axes = figure.add_subplot(xlabel="trial", ylabel="dev error (%)")
    for state, style in (("pruned", "x"), ("complete", "o")):
        own = [(each["number"], each["dev_error"]) for each in trials if each["state"] == state]
        numbers, errors = np.array(own, float).reshape(-1, 2).T
        axes.plot(numbers, errors, style, label=state)
    axes.step(numbers, np.minimum.accumulate(errors), where="post", label="best so far")
    if failed := [each["number"] for each in trials if each["state"] == "failed"]:
        top = axes.get_xaxis_transform()
        axes.plot(failed, [0.98] * len(failed), "^", transform=top, label="failed")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)

"""MMI that waits, so that small shards take the time of large ones without needing their cores."""

import os
import time
from pathlib import Path
from typing import Literal

from dist_train.criteria.mmi import MutualInformation


class Paced(MutualInformation):
    name: Literal["paced"] = "paced"
    search_seconds: float = 0.0  # for each utterance
    pass_seconds: float = 0.0

    def prepare(self, *arguments):
        time.sleep(self.search_seconds)
        return super().prepare(*arguments)

    def evaluate(self, *arguments):
        with (Path.home() / "evaluated").open("a") as log:
            print(os.getpid(), file=log)
        time.sleep(self.pass_seconds)
        return super().evaluate(*arguments)

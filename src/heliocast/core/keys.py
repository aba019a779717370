"""The keys that users type, such as `horizon` and `split.test_start`, declared as data.

Each is declared once, and the help, the command line, Hydra's config and `docs/keys.md` follow it.
The `data.*` keys are the fields of `Source`, and the `pv.*` keys those of `Plant`.
"""

import re
from dataclasses import dataclass, field, fields
from typing import Any, Literal

# `text` is never read as a number. `name` is text that may hold commas, such as a path.
Form = Literal["text", "name", "number", "flag", "other"]


@dataclass(frozen=True)
class Key:
    """One key's declaration.

    Attributes:
        help: What it means, as `--help` prints it.
        form: The kind of value that it takes.
        many: Whether it takes a list of them.
        bounds: The lowest and highest values of a number.
        default: Its value when it is not given, if that is a fixed one.
    """

    help: str
    form: Form = "text"
    many: bool = False
    bounds: tuple[float, float] | None = None
    default: Any = None

    @property
    def meaning(self) -> str:
        """The help, with the default where that is a value."""
        if self.default is None:
            return self.help
        return f"{self.help} (default: {str(self.default).lower()})"


def key(help: str, form: Form = "text", **rules: Any) -> Any:
    """A dataclass field that is also a key. `None` means that it was not given."""
    return field(default=None, metadata={"key": Key(help, form, **rules)})


def keys_of(record: type, prefix: str) -> dict[str, Key]:
    """The keys among a dataclass's fields, by their full names."""
    return {prefix + each.name: each.metadata["key"] for each in fields(record) if each.metadata}


TASK_KEYS = {
    "horizon": Key("how far ahead, such as 6h, or tomorrow (default: 3h, or one day if daily)"),
    "issue_at": Key("a local clock time, for one forecast a day (default: every step)"),
    "issue_every": Key("backtest only issue times this far apart, such as 7h, to save time"),
    "hours": Key("keep intervals that end within these local times: ['08:00','17:00']", many=True),
    "quantiles": Key("levels such as [0.1,0.5,0.9], giving q10, q50, q90", "other", many=True),
    "calibrate": Key("false keeps the model's own quantiles", "flag", default=True),
    "nearby": Key("the run's other sites within this distance are inputs, such as 200km"),
    "portfolio": Key(
        "also forecast the total of the plants: all, or a site table's column of groups", "name"
    ),
}
SPLIT_KEYS = {
    "split.test_start": Key("a local date, or an instant with an offset (default: the last 30 %)"),
    "split.test_end": Key("the same, exclusive (default: the end of the data)"),
    "split.test_length": Key("a duration, in place of one of those; 0d learns from all the data"),
    "split.test_sites": Key("test on these sites, and learn from the others", "name", many=True),
    "split.train_length": Key("learn from this much history (default: all of it)"),
    "split.validation_length": Key("validate on this much (default: the history's last 20 %)"),
    "split.validation_folds": Key("cross-validate on this many time-ordered folds", "number"),
    "split.learn_every": Key("learn and validate on issue times this far apart, to save memory"),
    "split.refit_every": Key("refit through the test period, such as every 30d"),
}
RUN_KEYS = {
    "score.max_zenith": Key("score rows with the sun's zenith below this", "number", default=85),
    "score.flagged": Key("true also scores a meter's outage and scale rows", "flag", default=False),
    "score.rank_by": Key("the score that ranks runs, such as mae, crps or skill", default="rmse"),
    "score.reference": Key(
        "the run or model that a report compares with (default: CLIPER)", "name"
    ),
    "module._target_": Key("a subclass of heliocast.ForecastModule, which trains each network"),
    "init_from": Key("a run whose model is fine-tuned, or with model.epochs=0 backtested", "name"),
    "plugin": Key("with init_from: the module that defines a saved model of your own", "name"),
    "seed": Key("the seed of training, and of a sample", "number", default=0),
    "jobs": Key("processes for fits and sites (default: the idle cores, for long work)", "number"),
    "name": Key("the run's name in tables, charts and TensorBoard (default: its settings)", "name"),
    "sample": Key("with -m, run this many jobs, drawn at random from the grid", "number"),
    "importance": Key("true measures how much each group of inputs matters", "flag", default=False),
    "figures": Key("false leaves the example days out of TensorBoard", "flag", default=True),
}

# Keys that choose a file in the folder of that name.
GROUPS = ("model", "experiment", "grid", "callbacks", "logger")
# Keys that say which site is forecast. Runs that differ only in these are pooled.
SITE_KEY = re.compile(r"data\.(path|sites?|latitude|longitude|altitude|(local_)?timezone)")
# Keys that cannot change a result.
INCIDENTAL_KEY = re.compile(
    r"name|sample|figures|jobs|plugin|score\.(rank_by|reference)|logger(\..*)?"
    r"|importance|trainer\.enable_progress_bar"
)

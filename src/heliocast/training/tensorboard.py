"""What TensorBoard shows of a run, besides the loss curves."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import FileWriter
from torch.utils.tensorboard.summary import custom_scalars

from heliocast.core.sun import Site
from heliocast.evaluate.metrics import ALL

SCORES = ("rmse", "mae", "mbe", "skill", "skill_nwp", "pinball", "coverage")
# TensorBoard sorts by name: it opens on the first group of tags, which must be `loss`, and its
# HParams tab shows the first five tags. So the validation scores are repeated right after `loss`.
OVERVIEW = "overview"
# One chart with the first fit's curves and the reference's line, in the Custom Scalars tab.
CURVES_TOGETHER = {"loss": {"share of CLIPER's loss": ["Multiline", ["^loss/"]]}}


def write_board(
    folder: Path, settings: Mapping[str, Any], metrics: pd.DataFrame, picture: Summary | None
) -> None:
    """Add a run's settings, its scores and a picture of its forecasts to the events in `folder`."""
    writer = FileWriter(str(folder))
    # TensorBoard's own summary: Lightning's would hide the columns of other models' runs.
    values = {key: "null" if value is None else value for key, value in settings.items()}
    values.pop("model.kind", None)
    rank_by = settings.get("score.rank_by", "rmse")
    values |= _ranking_column(metrics, rank_by)
    writer.add_summary(hparams_pb(values, trial_id=f"{folder.name} in {folder.parent}"))
    for step, summary in _scores(metrics, rank_by):
        writer.add_summary(summary, step)
    if picture is not None:
        writer.add_summary(picture)
    writer.add_summary(custom_scalars(CURVES_TOGETHER))
    writer.close()


def example_days(forecasts: pd.DataFrame, site: Site) -> Summary | None:
    """A picture of the site's forecasts on a few days, or None if there are none to show."""
    from heliocast.report.plots.days import example_days_figure  # matplotlib is slow to import

    figure = example_days_figure(forecasts[forecasts["site"] == site.name], site)
    if figure is None:
        return None
    png = io.BytesIO()
    figure.savefig(png, format="png", pil_kwargs={"compress_level": 1})
    width, height = figure.canvas.get_width_height()
    image = Summary.Image(height=height, width=width, encoded_image_string=png.getvalue())
    return Summary(value=[Summary.Value(tag="test/example days", image=image)])


def _ranking_column(metrics: pd.DataFrame, rank_by: str) -> dict[str, float]:
    """The score that ranks, as a setting, so that it is the first column of the HParams tab.

    That tab puts all settings before all scores, in the order of their names, and a bracket sorts
    before any letter.
    """
    pooled = metrics[(metrics["site"] == ALL) & (metrics["lead_minutes"] == ALL)]
    pooled = pooled[pooled["split"] == "validation"]
    if rank_by not in pooled or pooled[rank_by].isna().all():
        return {}
    return {f"(validation {rank_by})": float(pooled[rank_by].iloc[0])}


def _scores(metrics: pd.DataFrame, rank_by: str) -> Iterator[tuple[int, Summary]]:
    """Each summary with its step: 0 for the pooled scores, and else the lead in minutes."""
    shown = [score for score in dict.fromkeys([*SCORES, rank_by]) if score in metrics]
    for row in metrics[(metrics["site"] == ALL) & (metrics["n"] > 0)].to_dict("records"):
        if row["lead_minutes"] == ALL:
            group = row["split"]
            step = 0
        else:
            group = f"{row['split']} by lead"
            step = round(row["lead_minutes"])
        tags = {f"{group}/{name}": name for name in shown}
        if group == "validation":
            repeated = {rank_by, "skill"}.intersection(shown)
            tags |= {f"{OVERVIEW}/validation {name}": name for name in repeated}
        values = [Summary.Value(tag=tag, simple_value=row[name]) for tag, name in tags.items()]
        yield step, Summary(value=values)

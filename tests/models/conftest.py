import pytest
from composing import shared_composer
from synthetic import site_keys, weather

from heliocast.cli.overrides import literal
from heliocast.core.clock import Period
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.task import parse_task
from heliocast.features.timeline import build_timeline
from heliocast.forecast.pipeline import Pipeline
from heliocast.training.run_data import RunData


@pytest.fixture
def prepared(tmp_path):
    """Gives an unfitted model and its examples. Keys are the model's, but for those in `task`."""

    def prepare(name, frame=None, task=(), **keys):
        (weather() if frame is None else frame).to_csv(tmp_path / "site.csv", index=False)
        typed = {f"data.{key}": value for key, value in site_keys().items()}
        typed |= {"data.path": str(tmp_path / "site.csv"), **dict(task)}
        typed |= {f"model.{key}": value for key, value in keys.items()}
        words = [f"{key}={literal(value)}" for key, value in typed.items()]
        config = shared_composer(None).job([f"model={name}", *words]).config
        (data,) = RunData.load(config["data"]).sites
        task = parse_task(config, [data])
        pipeline = Pipeline(config["model"], task, seed=0)
        period = Period(data.table["start"].iloc[0], data.table["end"].iloc[-1])
        timeline = build_timeline(data, period, pipeline.history, task)
        pipeline.preprocessor.fit(timeline)
        rows = issue_rows(timeline, task, [data.site], period)
        examples = pipeline.preprocessor.examples(FeatureStore(timeline, task), rows)
        return pipeline.models[0], examples[0]

    return prepare

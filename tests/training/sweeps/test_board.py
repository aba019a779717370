import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
from browser import open_page
from commands import records, train
from runs import pooled
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SWEEP = "-m model=watched,constant,cliper figures=true hydra.sweep.dir=out"


@contextmanager
def tensorboard(folder):
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", folder, "--port", "0"]
    with subprocess.Popen(
        [*command, "--host", "127.0.0.1", "--load_fast", "false"], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            addresses = (re.search(r"http://127\.0\.0\.1:\d+/", line) for line in server.stderr)
            yield next(filter(None, addresses))[0]
        finally:
            server.kill()


def test_the_events_hold_the_scores_and_a_repeated_run_has_one_curve():
    for _ in range(2):
        assert train("model=watched model.epochs=3 hydra.run.dir=out/run") == 0
    [folder] = records("out")
    events = EventAccumulator(str(folder)).Reload()
    assert [point.step for point in events.Scalars("loss/validation")] == [1, 2, 3]
    assert min(events.Tags()["scalars"]).startswith("loss")  # TensorBoard opens on the first
    by_lead = {str(point.step): point.value for point in events.Scalars("test by lead/rmse")}
    assert by_lead == pytest.approx(pooled(folder)["rmse"].drop("all").to_dict())


def test_a_browser_shows_curves_days_and_the_columns_of_every_model():
    assert train(SWEEP) == 0
    with tensorboard("out") as address, open_page(f"{address}#scalars", 1600) as (page, _):
        page.locator("tf-scalar-card", has_text="loss/validation").locator("svg").first.wait_for()
        page.goto(f"{address}#images")
        page.locator("tf-image-loader img").nth(2).wait_for()
        page.goto(f"{address}#hparams")
        table = page.locator("tf-hparams-table-view")
        table.get_by_text("cliper-").first.wait_for()
        score = table.get_by_text("(validation rmse)", exact=True)
        other = table.get_by_text("model", exact=True).first
        assert score.bounding_box()["x"] < min(other.bounding_box()["x"], 1000)
        for column in ("model.level", "model.dense_units"):  # only five are ticked at first
            box = page.get_by_role("checkbox", name=column, exact=True)
            if not box.is_checked():
                box.click()
            table.get_by_text(column, exact=True).wait_for(state="attached")
        cells = table.locator("vaadin-grid-cell-content")
        cells.get_by_text("0.70000").wait_for(state="attached")
        shown = {text.strip() for text in cells.all_text_contents()}
        offered = {text.strip() for text in page.get_by_role("checkbox").all_text_contents()}
    assert {"overview/validation rmse", "watched", "constant", "cliper"} <= shown
    assert {key for record in records("out").values() for key in record["settings"]} - offered == {
        "model.kind"
    }

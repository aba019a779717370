"""Coverage-guided fuzzing of the table reader. Any exception but a refusal, or a hang, ends it.

atheris is no dependency of the project, and runs on Linux and macOS. In the project's environment:

    python -m pip install --target outputs/atheris atheris
    PYTHONPATH=outputs/atheris python scripts/fuzz.py outputs/corpus -max_total_time=600

The first argument is a folder that keeps the inputs found so far. The rest go to libFuzzer. Name
a `crash-*` file after the folder to run it again. An input's first byte chooses the keys.
"""

import gzip
import io
import json
import sys
import tempfile
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import atheris
import pandas as pd

with atheris.instrument_imports(include=["heliocast.data.tables", "heliocast.data.measurements"]):
    from heliocast.core.errors import HeliocastError
    from heliocast.core.source import Source
    from heliocast.core.sun import Site
    from heliocast.core.target import GHI
    from heliocast.data.findings import Findings
    from heliocast.data.measurements.files import read_files
    from heliocast.data.measurements.placement import place
    from heliocast.data.read_spec import ReadSpec, settings_of
    from heliocast.data.site_data import Station, Window
    from heliocast.data.sources import make_source

SITE = Site("site", 48.1, 11.6, 520.0, "Europe/Berlin")
KEYS = (
    {},
    {"timezone": "Europe/Berlin", "past": "all"},
    {"timezone": "UTC", "power": "p", "unit": "kWh", "counter": True},
    {"timezone": "UTC", "where": "id=a", "label": "start", "step": "1h"},
    {"timezone": "Asia/Kolkata", "ignore_offset": True, "clear_sky": "temp", "past": "id"},
)
# Timeouts are for one input, in seconds.
OPTIONS = ("-timeout=20", "-max_len=2500", "-len_control=0", "-print_final_stats=1")
WORDS = (
    *(
        ",",
        ";",
        "\\x09",
        '\\"',
        "\\x0a",
        "\\x0d",
        "#",
        "24:00",
        " PM",
        "+02:00",
        " EST",
        "Z",
        "NaN",
    ),
    *("-999", "9999", "1e308", "1970", "2400", "(kW/m2)", "(Wh)", "ghi", "time", "date", "year"),
    *("doy", "hour", "minute", "unit", "id", "end", "start", "flag", "null", "[]", "{}", "true"),
)


def read(path: Path, choice: int) -> None:
    """As training reads the file, and then as a live forecast does."""
    source = make_source(KEYS[choice % len(KEYS)] | {"path": path})
    saved = None
    findings = Findings()
    for live in (False, True)[: 1 + choice // len(KEYS) % 2]:
        spec = ReadSpec.for_measurements(Source() if saved else source, saved)
        placed = place(read_files(str(path), spec, live, findings), SITE, Window(live), findings)
        saved = Station(SITE, Source(**settings_of(placed.spec)), placed.layout, GHI)


def seeds() -> list[str]:
    def rows(form: str, count: int = 14) -> str:
        values = ((n, 6 + n, 7 * n * n % 60, 37.5 * (n % 7), "ab"[n // 9]) for n in range(count))
        return "".join(form.format(n=n, h=h, m=m, v=v, id=id) + "\n" for n, h, m, v, id in values)

    plain = "time,ghi,p,temp,id\n" + rows("2024-06-13T{h:02}:00Z,{v},{n},12,{id}")
    records = [{"time": f"2024-06-13T1{n}:00Z", "ghi": n, "p": n, "id": "a"} for n in range(5)]
    hourly = {"time": [each["time"] for each in records], "ghi": [1, 2, None, 4, 5]}
    return [
        plain,
        plain + "time,temp,ghi (kW/m2)\n" + rows("2024-06-14T{h:02}:00Z,12,0.{n}", 4),
        "id,ghi,p,time\n" + rows("a,{v},{n},2024-06-13 10:{m:02}:{h:02}"),
        'Title\nLatitude: 48\nLongitude: 11\nDate;Time;"GHI";p\n;;Wh/m2;\n13.06.24;05:00;1;0\n'
        + rows(";{h:02}:00;1.0{n},5;{n}"),
        "Year DoY Hour ghi\n" + rows("2024 165 {h}00 {v}"),
        "year,month,day,ghi\n" + rows("2024,6,{h},{v}"),
        rows("17182{h:02}000,{v}"),
        "start,end,power,flag\n" + rows("2024-06-13T{n:02}:00Z,2024-06-13T{n:02}:30Z,{v},"),
        json.dumps({"unit": "W/m2", "rows": records}),
        json.dumps({"utc_offset_seconds": 0, "hourly_units": {"ghi": "W/m2"}, "hourly": hourly}),
        json.dumps({"columns": ["time", "ghi"], "data": [["2024-06-13", 1], ["2024-06-14", 2]]}),
        "\n".join(map(json.dumps, records)),
        "STATIONS_ID;MESS_DATUM;GS_10\n" + rows("1;19990613{h:02}00;{v}", 4),
        "ダウンロードした時刻\n\n,a,a\n年月日,日射量,日射量\n,,品質情報\n"
        + rows("2024/6/{h},{v},8", 4),
        " A\n 37.70 105.92 2317 m version 1\n" + rows(" 2016 1 1 1 17 {n} 17 70" + " 1 0" * 20, 3),
        "1,A,B,1.0,48.1,11.6,520\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)\n"
        + rows("06/13/2024,{h:02}:00,0,{v}", 3),
        "DATE (MM/DD/YYYY),MST,Global [W/m^2]\n" + rows("06/13/2024,{h:02}:00,{v}", 3),
        "94255\t2023\t1000\t0\n" + rows("165\t{h}00\t{v}\t12", 3),
        "LOCATION,M,-,D,x,1,48,11,1,520\nDESIGN\nx\nx\nx\nx\nx\nDATA,,,,,,\n"
        + rows("2024,6,13,{h},60,x" + ",0" * 29, 3),
    ]


def packed(text: bytes) -> list[bytes]:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("a.csv", text)
    frame = pd.read_csv(io.BytesIO(text), parse_dates=["time"])[["time", "ghi"]]
    return [gzip.compress(text), archive.getvalue(), frame.to_parquet()]


def main() -> None:
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    texts = [text.encode() for text in seeds()]
    for number, content in enumerate([*texts, *packed(texts[0])]):
        for choice in range(2 * len(KEYS)) if number < 4 else (1, 1 + len(KEYS)):
            (corpus / f"seed-{number}-{choice}").write_bytes(bytes([choice]) + content)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path, words = Path(folder) / "data", Path(folder) / "words"
        words.write_text("".join(f'"{word}"\n' for word in WORDS))

        def test(data: bytes) -> None:
            path.write_bytes(data[1:])
            with suppress(HeliocastError):
                read(path, data[0] if data else 0)

        files = [argument for argument in sys.argv[2:] if not argument.startswith("-")]
        arguments = sys.argv[2:] if files else sys.argv[1:]
        atheris.Setup([sys.argv[0], *OPTIONS, f"-dict={words}", *arguments], test)
        atheris.Fuzz()


if __name__ == "__main__":
    main()

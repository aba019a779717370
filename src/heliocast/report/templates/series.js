// The chart of forecast against measurement. Times are seconds on the site's own clock.
const DAY = 86400;
const spans = excerpt.step < DAY
  ? { "4 days": 4, "1 day": 1, "2 weeks": 14, "3 months": 91, everything: Infinity }
  : { "4 months": 120, "1 year": 365, everything: Infinity };
const series = document.getElementById("series");
const dateBox = document.getElementById("pick-date");

// plotly.js reads tags in its labels.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const timestamp = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19);
const dateOf = (seconds) => timestamp(seconds).slice(0, 10);

const pickers = Object.entries({
  site: excerpt.sites,
  lead: excerpt.leads,
  run: excerpt.runs.map((run) => run.name),
  span: Object.keys(spans),
}).map(([name, labels]) => {
  const picker = document.getElementById(`pick-${name}`);
  picker.append(...labels.map((label) => new Option(label)));
  // A zoom outlasts a change of run or lead, so that they can be compared.
  picker.addEventListener("change", () => drawSeries(name === "run" || name === "lead"));
  return picker;
});
dateBox.addEventListener("change", () => {
  // While a year is being typed, its first digits make a date that is out of range.
  if (dateBox.value && dateBox.validity.valid) drawSeries(false);
});

// The rows' places, in stretches with no night or gap between.
function stretches(times) {
  const found = [];
  times.forEach((time, place) => {
    if (!place || time - times[place - 1] > 1.5 * excerpt.step) found.push([]);
    found.at(-1).push(place);
  });
  return found;
}

// The period that the date box and the span ask for, or the last one if that date has no rows.
function chosenRange(times) {
  const [first, last] = [times[0] ?? 0, times.at(-1) ?? 0].map((time) => DAY * Math.floor(time / DAY));
  const length = Math.min(DAY * spans[pickers.at(-1).value], last + DAY - first);
  const asked = Date.parse(dateBox.value) / 1000;
  const isUsable = asked >= first && asked <= last && length < last + DAY - first;
  const start = isUsable ? asked : last + DAY - length;
  Object.assign(dateBox, { min: dateOf(first), max: dateOf(last), value: dateOf(start) });
  return [timestamp(start), timestamp(start + length)];
}

function curves(times, chart, place, decimals) {
  const run = excerpt.runs[place];
  const parts = stretches(times);
  const along = (value) => parts.flatMap((part) => [...part.map(value), null]);
  const when = (row) => timestamp(times[row]);
  const of = (values) => (row) => values[chart][row] === null ? null : values[chart][row] / 10 ** decimals;
  const x = along(when);
  const line = (name, values, color) => ({
    name: asText(name),
    x,
    y: along(of(values)),
    mode: parts.length > times.length / 2 ? "lines+markers" : "lines",
    line: { color, width: 1.5 },
  });
  const lines = [line("measured", excerpt.observed, "#222"), line(run.name, run.forecast, colours[place])];
  if (!run.band) return lines;
  const outline = (upper, lower) =>
    parts.flatMap((part) => [...part.map(upper), ...part.map(lower).reverse(), null]);
  const band = {
    name: run.band,
    x: outline(when, when),
    y: outline(of(run.high), of(run.low)),
    mode: "none",
    fill: "toself",
    fillcolor: `${colours[place]}33`,
    hoverinfo: "skip",
  };
  // An outline has no value at a time, so an unseen line gives the bounds to the hover label.
  const bounds = {
    ...line(run.band, run.high, `${colours[place]}00`),
    customdata: along(of(run.low)),
    hovertemplate: `%{customdata:.${decimals}f} to %{y:.${decimals}f}`,
    showlegend: false,
  };
  return [band, bounds, ...lines];
}

function drawSeries(keepZoom) {
  const choice = pickers.map((picker) => picker.selectedIndex);
  const [site, lead, place] = choice;
  const chart = site * excerpt.leads.length + lead;
  const decimals = excerpt.decimals[site];
  let time = 0;
  const times = excerpt.time_steps[chart].map((step) => (time += step));
  const range = keepZoom ? series.layout.xaxis.range : chosenRange(times);
  const layout = {
    hovermode: "x unified",
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    xaxis: {
      type: "date",
      range,
      hoverformat: "%Y-%m-%d %H:%M",
      title: { text: `Local time (${asText(excerpt.zones[site])})` },
    },
    yaxis: { title: { text: excerpt.quantity }, hoverformat: `.${decimals}f` },
  };
  const name = `forecast ${pickers[0].value} ${pickers[2].value} ${pickers[1].value}`;
  const config = configured(name.replace(/[^\p{L}\p{N}]+/gu, "_").slice(0, 100));
  Plotly.react(series, curves(times, chart, place, decimals), styled(layout, 420), { ...config, doubleClick: "autosize" });
  history.replaceState({ choice, date: dateBox.value }, "");
}

// Going back to the page brings back what was chosen.
history.state?.choice.forEach((index, place) => {
  if (index < pickers[place].length) pickers[place].selectedIndex = index;
});
dateBox.value = history.state?.date ?? "";
drawSeries(false);

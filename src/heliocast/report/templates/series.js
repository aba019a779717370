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
const dayOf = (seconds) => DAY * Math.floor(seconds / DAY);
// plotly.js gives the ends of an axis as "2024-06-18 12:30:15.5", or without their last parts.
function secondsOf(text) {
  const [year, month = 1, day = 1, hour = 0, minute = 0] = text.split(/[-: T]/).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute) / 1000;
}

// The times of the chart's rows, its curves' values at those times, and the first date in view.
let shownTimes = [];
let shownValues = [];
let shownDate = "";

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
// Each key that is typed makes a new date, such as the 1st on the way to the 18th, or the year 2.
// So the box has no limits, and is not written to until the reader leaves it.
dateBox.addEventListener("change", () => {
  const asked = Date.parse(dateBox.value) / 1000;
  if (asked >= dayOf(shownTimes[0]) && asked <= shownTimes.at(-1)) drawSeries(false);
});
dateBox.addEventListener("blur", () => {
  if (dateBox.value !== shownDate) drawSeries(false);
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

// The period that the date box and the span ask for. It starts on the next day that has rows.
// With no date, or one after the last row, it is the last period.
function chosenRange(times) {
  const first = dayOf(times[0] ?? 0);
  const end = dayOf(times.at(-1) ?? 0) + DAY;
  const length = DAY * spans[pickers.at(-1).value];
  if (length >= end - first) return [timestamp(first), timestamp(end)];
  const asked = Date.parse(dateBox.value) / 1000;
  const start = dayOf(times.find((time) => time >= asked) ?? end - length);
  return [timestamp(start), timestamp(start + length)];
}

// A y axis that fits the rows within a period, from zero.
function fittingRange(range) {
  const [start, end] = range.map(secondsOf);
  let low = 0;
  let high = 0;
  shownTimes.forEach((time, row) => {
    if (time < start || time > end) return;
    for (const values of shownValues) {
      low = Math.min(low, values[row] ?? 0);
      high = Math.max(high, values[row] ?? 0);
    }
  });
  const margin = 0.05 * (high - low || 1);
  return [low - margin, high + margin];
}

// Keep the first date in view, for the date box and for going back to the page.
function rememberView(range) {
  const start = secondsOf(range[0]);
  shownDate = dateOf(shownTimes.find((time) => time >= start) ?? shownTimes.at(-1) ?? 0);
  if (document.activeElement !== dateBox) dateBox.value = shownDate;
  history.replaceState({ choice: pickers.map((picker) => picker.selectedIndex), date: shownDate }, "");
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
  const [site, lead, place] = pickers.map((picker) => picker.selectedIndex);
  const chart = site * excerpt.leads.length + lead;
  const decimals = excerpt.decimals[site];
  let time = 0;
  const times = excerpt.time_steps[chart].map((step) => (time += step));
  const run = excerpt.runs[place];
  shownTimes = times;
  shownValues = [excerpt.observed, run.forecast, run.low, run.high]
    .filter(Boolean)
    .map((values) => values[chart].map((value) => value / 10 ** decimals));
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
    yaxis: { title: { text: excerpt.quantity }, hoverformat: `.${decimals}f`, range: fittingRange(range) },
  };
  const name = `forecast ${pickers[0].value} ${pickers[2].value} ${pickers[1].value}`;
  const config = configured(name.replace(/[^\p{L}\p{N}]+/gu, "_").slice(0, 100));
  Plotly.react(series, curves(times, chart, place, decimals), styled(layout, 420), { ...config, doubleClick: "autosize" });
  rememberView(range);
}

// Going back to the page brings back what was chosen.
history.state?.choice.forEach((index, place) => {
  if (index < pickers[place].length) pickers[place].selectedIndex = index;
});
dateBox.value = history.state?.date ?? "";
drawSeries(false);

// A zoom or a pan moves the date along. The y axis follows, unless the reader has set it too.
series.on("plotly_relayout", (changes) => {
  const changed = (axis) => Object.keys(changes).some((key) => key.startsWith(axis));
  if (!changed("xaxis")) return;
  dateBox.blur();
  const { range } = series.layout.xaxis;
  rememberView(range);
  if (!changed("yaxis")) Plotly.relayout(series, { "yaxis.range": fittingRange(range) });
});

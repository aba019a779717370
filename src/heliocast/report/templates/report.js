const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "autoScale2d"]],
  toImageButtonOptions: { format: "svg" },
};
const axis = { automargin: true, gridcolor: "#e8ebef", hoverformat: ".1f" };

function styled(layout, height) {
  return {
    height,
    font: { family: "system-ui, sans-serif", size: 12 },
    margin: { t: 30, r: 10, b: 45, l: 55 },
    showlegend: true,
    legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom", tracegroupgap: 0 },
    hoverlabel: { namelength: -1 },
    ...layout,
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  };
}

// An estimate, so that long names make the chart taller and not its plot smaller.
function legendHeight(traces, width) {
  const lengths = traces.filter((trace) => trace.name).map((trace) => trace.name.length);
  const across = Math.max(1, Math.floor((width - 65) / (45 + 7 * Math.max(...lengths))));
  return 19 * Math.ceil(lengths.length / across);
}

for (const chart of document.querySelectorAll(".chart")) {
  const { data, layout } = JSON.parse(chart.firstElementChild.textContent);
  const height = layout.showlegend === false ? 290 : 330 + legendHeight(data, chart.clientWidth);
  Plotly.newPlot(chart, data, styled(layout, height), config);
}

// plotly.js reads tags in its labels.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const stamp = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19);

// The rows' places, in stretches with no night or gap between.
function stretches(times) {
  const found = [];
  times.forEach((time, place) => {
    if (!place || time - times[place - 1] > 1.5 * excerpt.step) found.push([]);
    found.at(-1).push(place);
  });
  return found;
}

const pickers = Object.entries({
  site: excerpt.sites,
  lead: excerpt.leads,
  run: excerpt.runs.map((run) => run.name),
}).map(([name, labels]) => {
  const picker = document.getElementById(`pick-${name}`);
  picker.append(...labels.map((label) => new Option(label)));
  picker.addEventListener("change", drawSeries);
  return picker;
});

function drawSeries() {
  const [site, lead, place] = pickers.map((picker) => picker.selectedIndex);
  const chart = site * excerpt.leads.length + lead;
  const run = excerpt.runs[place];
  let time = 0;
  const times = excerpt.time_steps[chart].map((step) => (time += step));
  const parts = stretches(times);
  const along = (value) => parts.flatMap((part) => [...part.map(value), null]);
  const x = along((row) => stamp(times[row]));
  const line = (name, values, color) => ({
    name: asText(name),
    x,
    y: along((row) => values[chart][row]),
    mode: parts.length > times.length / 2 ? "lines+markers" : "lines",
    line: { color, width: 1.5 },
  });
  const traces = [line("measured", excerpt.observed, "#222"), line(run.name, run.forecast, colours[place])];
  if (run.band) {
    const outline = (upper, lower) =>
      parts.flatMap((part) => [...part.map(upper), ...part.map(lower).reverse(), null]);
    const when = (row) => stamp(times[row]);
    traces.unshift({
      name: run.band,
      x: outline(when, when),
      y: outline((row) => run.high[chart][row], (row) => run.low[chart][row]),
      mode: "none",
      fill: "toself",
      fillcolor: `${colours[place]}33`,
      hoverinfo: "skip",
    });
  }
  const element = document.getElementById("series");
  const end = (times.at(-1) ?? 0) + excerpt.step;
  const span = excerpt.step < 86400 ? 4 * 86400 : 120 * excerpt.step;
  const start = Math.max((times[0] ?? 0) - excerpt.step, end - span);
  const range = element.dataset.site === String(site) ? element.layout.xaxis.range : [stamp(start), stamp(end)];
  element.dataset.site = site;
  const layout = {
    hovermode: "x unified",
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    xaxis: { type: "date", range, hoverformat: "%Y-%m-%d %H:%M", rangeslider: { thickness: 0.1 } },
    yaxis: { title: { text: "GHI, W/m²" }, hoverformat: ".0f", fixedrange: false },
  };
  Plotly.react(element, traces, styled(layout, 440), { ...config, doubleClick: "autosize" });
}

drawSeries();

// On a touch screen a drag must scroll the page, and not zoom the chart under the finger.
const isTouch = matchMedia("(pointer: coarse), (max-width: 40rem)").matches;
const axis = { automargin: true, gridcolor: "#e8ebef", hoverformat: ".4~r", fixedrange: isTouch };

function configured(filename) {
  return {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [isTouch ? ["toImage"] : ["toImage", "zoom2d", "pan2d", "autoScale2d"]],
    toImageButtonOptions: { format: "svg", filename },
  };
}

function styled(layout, height) {
  return {
    height,
    font: { family: "system-ui, sans-serif", size: 12 },
    margin: { t: 30, r: 10, b: 45, l: 55 },
    dragmode: isTouch ? false : "zoom",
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
  const { data, layout, name } = JSON.parse(chart.firstElementChild.textContent);
  const height = layout.showlegend ? 330 + legendHeight(data, chart.clientWidth) : 290;
  Plotly.newPlot(chart, data, styled(layout, height), configured(name));
}

// Say so wherever a table has more than its box shows.
const cues = new ResizeObserver((changes) => {
  for (const { target: box } of changes) {
    const hidden = [
      box.scrollWidth > box.clientWidth + 1 && "sideways for more columns",
      box.scrollHeight > box.clientHeight + 1 && "down for more rows",
    ].filter(Boolean);
    const cue = box.previousElementSibling;
    cue.textContent = `Scroll the table ${hidden.join(", and ")}.`;
    cue.hidden = !hidden.length;
  }
});
for (const box of document.querySelectorAll(".scroll")) cues.observe(box);

// Paper does not scroll: wide tables shrink, and charts are drawn again at the sheet's width.
function fitToPaper(isPrinting) {
  document.querySelector("main").classList.toggle("printing", isPrinting);
  for (const table of document.querySelectorAll("table")) {
    table.style.zoom = isPrinting ? Math.min(1, table.parentElement.clientWidth / table.offsetWidth) : "";
  }
  for (const chart of document.querySelectorAll(".js-plotly-plot")) {
    const { height } = chart.layout;
    Plotly.relayout(chart, isPrinting ? { width: chart.clientWidth, height } : { width: null, height });
  }
}
addEventListener("beforeprint", () => fitToPaper(true));
addEventListener("afterprint", () => fitToPaper(false));

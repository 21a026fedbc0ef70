// Plotly reads markup in its labels, so it is given numbers and dates alone. Names stand beside it, as text.

import { $, element } from "./elements.js";

const BLUE = "34,93,149";
const INK = "#1d242c";
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "autosize" };
const MOST_MARKERS = 150;

const figures = new Map();
const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const drawn = target.layout && target.clientWidth;
    if (drawn && target.layout.width !== target.clientWidth) Plotly.relayout(target, { width: target.clientWidth });
  }
});
resizing.observe($("conditional"));

const unpacked = (text) => new Float64Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);

function layout(target, { dated, times }, logarithmic) {
  const axis = { gridcolor: "#edf0f3", zeroline: false, automargin: false };
  return {
    width: target.clientWidth,
    height: target.clientHeight,
    margin: { l: 46, r: 12, t: 4, b: 22 },
    font: { family: "system-ui, sans-serif", size: 11, color: "#5b6672" },
    showlegend: false,
    hovermode: "x",
    uirevision: `${times[0]} ${times.at(-1)} ${logarithmic}`, // a zoom outlasts a slider's move
    xaxis: { ...axis, type: dated ? "date" : "linear", showline: true, linecolor: "#c5ccd4" },
    yaxis: { ...axis, type: logarithmic ? "log" : "linear", nticks: 6, hoverformat: ".5~g" },
  };
}

// Each trace costs Plotly far more than its points do, so the band is one outline and the runs are one broken line.
function traces(x, { bands, lines, data }) {
  const mode = x.length > 1 ? "lines" : "markers";
  const line = (alpha, width) => ({ mode, line: { color: `rgba(${BLUE},${alpha})`, width }, hoverinfo: "skip" });
  const [low, median, high] = bands.map(unpacked);
  const outline = { x: [...x, ...[...x].reverse()], y: [...low, ...high.reverse()], connectgaps: true };
  const all = [
    { ...line(0, 0), ...outline, fill: "toself", fillcolor: `rgba(${BLUE},0.13)` },
    { ...line(0.3, 1), x: lines.flatMap(() => [...x, null]), y: lines.flatMap((text) => [...unpacked(text), null]) },
    { ...line(1, 2), x, y: median, name: "median", hoverinfo: "x+y+name" },
  ];
  if (!data) return all;
  const y = unpacked(data);
  const sparse = x.length <= MOST_MARKERS || y.filter(Number.isNaN).length > x.length / 3;
  const style = { mode: sparse ? "markers" : "lines", marker: { color: INK, size: 6 }, line: { color: INK, width: 1.2 } };
  return [...all, { x, y, name: "data", hoverinfo: "x+y+name", ...style }];
}

function arrange({ plots, axis }) {
  const wanted = JSON.stringify([axis, plots.map(({ name, data }) => [name, Boolean(data)])]);
  if ($("plots").dataset.holds === wanted) return;
  $("plots").dataset.holds = wanted;
  for (const target of figures.values()) {
    resizing.unobserve(target);
    Plotly.purge(target);
  }
  figures.clear();
  const observed = plots.filter(({ data }) => data).length;
  const made = plots.map(({ name, data }, k) => {
    const target = element("div", { className: "plot" });
    figures.set(name, target);
    resizing.observe(target);
    const caption = element("figcaption", {}, element("strong", {}, name), ` by ${axis}`);
    return element("figure", { className: data || (!observed && !k) ? "large" : "" }, caption, target);
  });
  $("plots").classList.toggle("several", observed > 1);
  $("plots").replaceChildren(...made);
}

export function showPaths(paths, logarithmic) {
  arrange(paths);
  for (const plot of paths.plots) {
    const target = figures.get(plot.name);
    Plotly.react(target, traces(paths.times, plot), layout(target, paths, logarithmic), CONFIG);
  }
}

export function showConditional(likelihood) {
  const target = $("conditional");
  const trace = {
    x: likelihood.times,
    y: unpacked(likelihood.conditional),
    mode: likelihood.times.length > 60 ? "lines" : "lines+markers",
    line: { color: "#b8621b", width: 1.2 },
    marker: { size: 4 },
    hoverinfo: "x+y",
  };
  const frame = layout(target, likelihood, false);
  frame.yaxis.nticks = 4;
  Plotly.react(target, [trace], frame, CONFIG);
}

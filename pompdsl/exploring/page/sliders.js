// A slider moves among the stops that the server gives, and its box takes any value.

import { $, element } from "./elements.js";

const rows = new Map();
let layout = "";
let dragged = null;
for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (dragged = null));

// A few figures, or all that were typed.
function shown(value) {
  if (value && Math.abs(value) < 1e-3) return Number(value.toPrecision(4)).toExponential();
  return `${value}`.length <= 9 ? `${value}` : `${Number(value.toPrecision(5))}`;
}

function nearest(stops, value) {
  const above = stops.findIndex((stop) => stop >= value);
  if (above < 0) return stops.length - 1;
  return above && value - stops[above - 1] < stops[above] - value ? above - 1 : above;
}

function newRow({ name, label }, send) {
  const range = element("input", { type: "range", min: 0, ariaLabel: name });
  const box = element("input", { type: "text", className: "value", spellcheck: false, ariaLabel: `Value of ${name}` });
  const hold = element("input", { type: "checkbox", ariaLabel: `Hold ${name}` });
  const reset = element("button", { className: "plain undo", title: "Back to the file's value" }, "↺");
  const ends = element("div", { className: "ends" });
  const holding = element("label", { className: "hold", title: "A fit leaves it as it is" }, hold, "hold");
  const title = element("span", { className: "label", title: name }, label);
  const root = element("div", { className: "slider" }, title, reset, holding, box, range, ends);
  const row = { root, range, box, hold, ends, stops: [], typing: false };
  range.onpointerdown = () => (dragged = range);
  range.oninput = () => {
    const value = row.stops[range.value];
    box.value = shown(value);
    send({ do: "set", name, value });
  };
  box.oninput = () => (row.typing = true);
  box.onblur = () => (row.typing = false);
  box.onchange = () => {
    row.typing = false;
    send({ do: "set", name, value: box.value });
  };
  hold.onchange = () => send({ do: "hold", name, held: hold.checked });
  reset.onclick = () => send({ do: "reset", name });
  return row;
}

export function showSliders(controls, send) {
  const { sliders, unit } = controls;
  const wanted = JSON.stringify(sliders.map((slider) => slider.name));
  if (wanted !== layout) {
    layout = wanted;
    rows.clear();
    $("sliders").replaceChildren();
    sliders.forEach((slider, k) => {
      if (unit && slider.own !== sliders[k - 1]?.own) $("sliders").append(element("h3", {}, slider.own ? unit : "Shared"));
      rows.set(slider.name, newRow(slider, send));
      $("sliders").append(rows.get(slider.name).root);
    });
  }
  if (!sliders.length) $("sliders").replaceChildren(element("p", { className: "quiet" }, "The model has none."));
  for (const { name, stops, scale } of sliders) {
    const row = rows.get(name);
    row.stops = stops;
    row.range.max = stops.length - 1;
    const end = (value) => shown(Number(value.toPrecision(3)));
    row.ends.replaceChildren(...[end(stops[0]), scale, end(stops.at(-1))].map((text) => element("span", {}, text)));
  }
}

export function showValues({ values, moved, held }) {
  for (const [name, value] of values) {
    const row = rows.get(name);
    if (!row) continue;
    if (row.range !== dragged) {
      row.range.value = nearest(row.stops, value);
      if (!row.typing) row.box.value = shown(value);
    }
    row.range.ariaValueText = shown(value);
    row.hold.checked = held.includes(name);
    row.root.classList.toggle("moved", moved.includes(name));
  }
}

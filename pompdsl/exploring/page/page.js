// The server holds the state. This keeps its latest message on each topic, and draws once a frame.

import { $, element, note, notes, prose } from "./elements.js";
import { showListing } from "./listing.js";
import { showConditional, showPaths } from "./plots.js";
import { showSliders, showValues } from "./sliders.js";

const latest = {};
const due = new Set();
const socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws")));
let listed = "";

function send(command) {
  $("refusal").hidden = true;
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(command));
}

const isCurrent = (topic) => latest[topic] && latest[topic].revision === latest.values?.revision;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// In the order of drawing.
const show = {
  source({ name, followed }) {
    document.title = `${name} · pompdsl`;
    $("name").textContent = name;
    $("following").textContent = followed ? "follows the file as you save it" : "as it was loaded";
    $("following").title = followed;
  },

  controls(controls) {
    const { units, unit, index, has_likelihood: hasLikelihood } = controls;
    $("controls").hidden = $("results").hidden = false;
    $("likelihood").hidden = !hasLikelihood;
    $("fitting").hidden = !hasLikelihood || !controls.sliders.length;
    $("copying").hidden = !controls.sliders.length;
    $("duration-choice").hidden = controls.has_data;
    $("unit-choice").hidden = !unit;
    $("index").textContent = index;
    $("unit").replaceChildren(...units.map((label) => new Option(label, label, false, label === unit)));
    $("fit").textContent = unit ? "Fit all" : "Fit";
    $("fit-alone").hidden = !controls.separable || !controls.sliders.some((slider) => slider.own);
    $("fit-alone").textContent = `Fit ${unit}`;
    $("by-time").textContent = unit ? `of each observation in ${unit}` : "of each observation";
    const chips = [...controls.observations, ...controls.states].map((name) =>
      element("label", { className: "chip" }, element("input", { type: "checkbox", value: name }), name),
    );
    $("series").replaceChildren(...chips);
    showSliders(controls, send);
    due.add("values").add("likelihood");
  },

  values(values) {
    showValues(values);
    $("reset").disabled = !values.moved.length;
    $("lines").textContent = values.lines;
    $("reseed").title = `The seed is ${values.seed}`;
    if (document.activeElement !== $("duration")) $("duration").value = values.duration;
    const derived = values.derived.map(([name, text]) => element("div", {}, element("dt", {}, name), element("dd", {}, text)));
    $("derived").replaceChildren(...derived);
    for (const box of $("series").querySelectorAll("input")) box.checked = values.series.includes(box.value);
  },

  paths(paths) {
    $("simulation-notes").replaceChildren(...notes(paths));
    $("plots").hidden = $("legend").hidden = Boolean(paths.failure);
    if (paths.failure) return;
    $("band-words").textContent = `90% of ${counted(paths.count, "run")}`;
    $("data-key").hidden = !paths.plots.some((plot) => plot.data);
    showPaths(paths, $("logarithmic").checked);
  },

  likelihood(found) {
    const { failure, particles } = found;
    const doubtful = !failure && !found.reliable && found.loglik !== null;
    $("likelihood-title").textContent = found.approximate ? "Approximate log likelihood" : "Log likelihood";
    const [height, ...error] = failure ? ["none"] : found.text.split(" ");
    $("loglik").replaceChildren(height.replace("-", "−").replace("inf", "∞"), " ", element("span", {}, error.join(" ")));
    if (doubtful) $("loglik").append(element("small", {}, "unreliable, and probably too low"));
    $("filters").textContent = failure ? "" : particles ? `${found.reps} filters of ${counted(particles, "particle")}` : "exact";
    $("more").hidden = !found.more;
    $("conditional").parentElement.hidden = Boolean(failure);
    // Notes come and go during a drag. Folded, they do not push the plots about.
    const said = notes(found);
    $("doubts").style.visibility = said.length ? "visible" : "hidden";
    $("doubts").firstElementChild.textContent = failure ? "Why?" : counted(said.length, "warning");
    $("likelihood-notes").replaceChildren(...said);
    [...$("unit").options].forEach((option, k) => {
      option.text = found.units?.[k] ? `${option.value} · ${found.units[k]}` : option.value;
    });
    if (!failure && !$("likelihood").hidden) showConditional(found);
  },

  fit(fit) {
    const running = "stage" in fit;
    $("fit-choices").hidden = running;
    $("fit-running").hidden = !running;
    $("stage").textContent = fit.stage ?? "";
    if (fit.done) $("progress").value = fit.done;
    else $("progress").removeAttribute("value");
    const summary = fit.summary ? [note(fit.converged ? "good" : "warning", fit.summary)] : [];
    $("fit-outcome").replaceChildren(...(running ? [] : [...summary, ...notes(fit)]));
  },

  equations({ html, failure }) {
    $("explained").hidden = false;
    // The one piece of markup that is sent: the fragment of `pompdsl report`, escaped as it was made.
    if (failure) $("equations").replaceChildren(note("error", failure));
    else $("equations").innerHTML = html;
  },

  refusal({ text }) {
    $("refusal").replaceChildren(...prose(text));
    $("refusal").hidden = false;
    if (latest.values) show.values(latest.values);
  },
};

function showState() {
  const { source } = latest;
  const faulty = ["paths", "likelihood"].find((topic) => isCurrent(topic) && latest[topic].faults?.length);
  const diagnostics = [...source.diagnostics, ...(source.runs && faulty ? latest[faulty].faults : [])];
  const wanted = JSON.stringify([source.lines, diagnostics]);
  if (wanted !== listed) showListing(source.lines, diagnostics);
  listed = wanted;

  const errors = diagnostics.filter((found) => found.severity === "error");
  const [kind, words] = errors.length
    ? ["error", counted(errors.length, "error")]
    : diagnostics.length
      ? ["warning", counted(diagnostics.length, "warning")]
      : ["good", "No problems"];
  Object.assign($("status"), { className: `badge ${kind}`, textContent: words });
  $("banner").hidden = source.runs || !latest.values;
  if (!source.runs) {
    const place = errors[0].placed ? `Line ${errors[0].line}: ` : "";
    $("banner").replaceChildren(...prose(`${place}${errors[0].message}. The plots are of the last version that ran.`));
  }
  $("simulations").classList.toggle("stale", !isCurrent("paths"));
  $("likelihood").classList.toggle("stale", !isCurrent("likelihood"));
}

function draw() {
  for (const topic of Object.keys(show)) if (due.has(topic) && latest[topic]) show[topic](latest[topic]);
  due.clear();
  if (latest.source && socket.readyState === WebSocket.OPEN) showState();
}

socket.onmessage = ({ data }) => {
  const message = JSON.parse(data);
  latest[message.topic] = message;
  if (!due.size) requestAnimationFrame(draw);
  due.add(message.topic);
};

socket.onclose = () => {
  Object.assign($("status"), { className: "badge error", textContent: "Stopped" });
  $("banner").textContent = "pompdsl is no longer serving this page. You can still copy the values.";
  $("banner").hidden = false;
  for (const input of document.querySelectorAll("input, select, button:not(#copy)")) input.disabled = true;
};

const startFit = (alone) => send({ do: "fit", nearby: $("nearby").checked, alone });
$("fit").onclick = () => startFit(false);
$("fit-alone").onclick = () => startFit(true);
$("stop").onclick = () => send({ do: "stop" });
$("reset").onclick = () => send({ do: "reset" });
$("reseed").onclick = () => send({ do: "reseed" });
$("unit").onchange = () => send({ do: "unit", label: $("unit").value });
$("duration").onchange = () => send({ do: "duration", value: $("duration").valueAsNumber });
$("logarithmic").onchange = () => latest.paths && show.paths(latest.paths);
$("series").onchange = () => send({ do: "series", names: [...$("series").querySelectorAll(":checked")].map((box) => box.value) });
$("status").onclick = $("banner").onclick = () =>
  $("listing").querySelector(".note")?.scrollIntoView({ block: "center", behavior: "smooth" });
$("more").onclick = () => {
  $("filters").textContent = "filtering…";
  $("more").hidden = true;
  send({ do: "filter", above: latest.likelihood.particles });
};
$("copy").onclick = async () => {
  try {
    await navigator.clipboard.writeText(`${$("lines").textContent}\n`);
    $("copy").textContent = "Copied";
  } catch {
    // A notebook's frame may be denied the clipboard.
    getSelection().selectAllChildren($("lines"));
    $("copy").textContent = "Selected: now copy it";
  }
  setTimeout(() => ($("copy").textContent = "Copy"), 2000);
};

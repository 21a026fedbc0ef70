// The model's text, with each diagnostic under the line that it concerns.

import { $, element, prose } from "./elements.js";

function explanation(found) {
  const code = element("span", { className: "code" }, found.code);
  const message = element("p", {}, element("strong", {}, ...prose(found.message)), " ", code);
  return element("div", { className: `note ${found.severity}` }, message, element("p", {}, ...prose(found.hint)));
}

// Columns count code points from 1, and an end is exclusive.
const covers = (found, line, column) =>
  (line > found.line || (line === found.line && column >= found.column)) &&
  (line < found.end_line || (line === found.end_line && column < found.end_column));

function marked(pieces, line, diagnostics) {
  const runs = [];
  let column = 1;
  for (const [kind, text] of pieces) {
    for (const letter of text) {
      const className = `${kind} ${diagnostics.find((found) => covers(found, line, column))?.severity ?? ""}`;
      if (runs.at(-1)?.className === className) runs.at(-1).text += letter;
      else runs.push({ className, text: letter });
      column += 1;
    }
  }
  return runs.map(({ className, text }) => element("span", { className }, text));
}

export function showListing(lines, diagnostics) {
  const placed = diagnostics.filter((found) => found.placed);
  const rows = lines.flatMap((pieces, k) => [
    element(
      "div",
      { className: "line" },
      element("span", { className: "number" }, `${k + 1}`),
      element("code", {}, ...marked(pieces, k + 1, placed)),
    ),
    ...placed.filter((found) => Math.min(found.end_line, lines.length) === k + 1).map(explanation),
  ]);
  $("listing").replaceChildren(...diagnostics.filter((found) => !found.placed).map(explanation), ...rows);
}

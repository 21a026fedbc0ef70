// Strings become text nodes here, so nothing from a model or its data is ever read as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Messages put names between backticks.
export const prose = (text) => text.split("`").map((part, k) => (k % 2 ? element("code", {}, part) : part));

export const note = (kind, text) => element("p", { className: `note ${kind}` }, ...prose(text));

export const notes = (message) =>
  message.failure ? [note("error", message.failure)] : message.warnings.map((text) => note("warning", text));

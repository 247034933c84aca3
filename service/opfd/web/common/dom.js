// Builds the page's elements. A string always becomes a text node, so nothing from a file is ever read as markup.

/**
 * Creates an element. `spec` is a tag with classes, such as "p.note". An attribute whose value is a function becomes an
 * event listener, and one that is null or false is left out.
 */
export function el(spec, attributes = {}, ...children) {
  const [tag, ...classes] = spec.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value != null && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

/** Replaces the children. If one with a `data-key` had the focus, its successor with that key gets it. */
export function fill(node, ...children) {
  const focused = node.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  if (focused !== undefined) focusKey(node, focused);
  return node;
}

export function focusKey(node, key) {
  [...node.querySelectorAll("[data-key]")].find((child) => child.dataset.key === key)?.focus({ preventScroll: true });
}

/** Wraps an id, so that its writing direction cannot reorder the words around it. */
export function name(id) {
  return el("bdi.name", {}, id);
}

/** Shows an element's id, after its name if the file gives it one. */
export function named(element, id = element.id) {
  return element.name ? el("bdi.name", {}, el("bdi", {}, element.name), " ", el("bdi.id", {}, id)) : name(id);
}

export function button(label, click, attributes = {}) {
  return el("button", { type: "button", click, ...attributes }, label);
}

/** Makes a card with a heading. `explain` shows a reason instead of the content, or the content if given no reason. */
export function panel(id, title, tools, ...content) {
  const reason = el("p.missing", { hidden: true });
  const body = el("div.body", {}, content);
  const toolbar = el("div.tools", {}, tools);
  const heading = el("header", {}, el("h3", { id: `${id}-title` }, title), toolbar);
  const node = el("section.card", { id, "aria-labelledby": `${id}-title` }, heading, reason, body);
  function explain(text) {
    fill(reason, text);
    reason.hidden = !text;
    body.hidden = toolbar.hidden = Boolean(text);
    return Boolean(text);
  }
  return { node, explain };
}

/** Makes a list of facts from [label, value] pairs. A pair without a value is left out. */
export function facts(pairs) {
  const given = pairs.filter(([, value]) => value);
  return el(
    "dl.facts",
    {},
    given.map(([label, value]) => el("div", {}, el("dt", {}, label), el("dd", {}, value))),
  );
}

/** Returns the values of a form by name, without those left empty. */
export const valuesOf = (form) => Object.fromEntries([...new FormData(form)].filter(([, value]) => value));

/** Gives a select these [value, label] options and keeps its choice if it can. With fewer than two it is hidden. */
export function offer(select, options) {
  const [chosen, wanted] = [select.value, JSON.stringify(options)];
  if (select.dataset.options !== wanted) {
    select.dataset.options = wanted;
    fill(
      select,
      options.map(([value, label]) => el("option", { value, selected: value === chosen }, label)),
    );
  }
  select.hidden = options.length < 2;
}

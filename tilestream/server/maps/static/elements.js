// Builds elements. Whatever the daemon says goes in as text, never as markup.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

export function byId(id) {
  return document.getElementById(id);
}

/** Create an HTML element. `content` is a text, or an array of elements and texts. */
export function html(tag, attributes = {}, content = "") {
  return fill(document.createElement(tag), attributes, content);
}

/** Create an SVG element, with the same arguments as `html`. */
export function svg(tag, attributes = {}, content = "") {
  return fill(document.createElementNS(SVG_NAMESPACE, tag), attributes, content);
}

function fill(element, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  if (Array.isArray(content)) {
    element.append(...content);
  } else {
    element.textContent = content;
  }
  return element;
}

/**
 * Give a <select> these [value, label] pairs, and keep the user's choice if it is among them.
 *
 * The options are made anew only if the values have changed, because that closes an open list.
 */
export function setOptions(select, options) {
  const values = options.map(([value]) => value);
  const valuesAsText = JSON.stringify(values);
  if (select.valuesAsText !== valuesAsText) {
    const chosen = select.value;
    select.valuesAsText = valuesAsText;
    select.replaceChildren();
    for (const [value, label] of options) {
      select.append(html("option", { value }, label));
    }
    if (values.includes(chosen)) select.value = chosen;
  }

  options.forEach(([, label], index) => {
    const option = select.options[index];
    if (option.textContent !== label) option.textContent = label;
  });
  select.disabled = options.length === 0;
}

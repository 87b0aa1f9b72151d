// Making elements, and bringing the page in line with new ones. No text is ever parsed as markup.

import { printable } from './format.js';

const HANDLERS = ['onclick', 'oninput', 'onchange', 'onsubmit'];

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value);
  }
  for (const child of children.flat(Infinity)) {
    if (child instanceof Node) element.append(child);
    else if (child !== false && child != null) element.append(printable(String(child)));
  }
  return element;
}

export const h = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// Changes only what differs, so that a refresh keeps the focus, the selection and what is being typed.
export function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) return old.replaceWith(fresh);
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  const isNewValue = old.getAttribute('value') !== fresh.getAttribute('value');
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  const children = [...fresh.childNodes];
  while (old.childNodes.length > children.length) old.lastChild.remove();
  children.forEach((child, place) => {
    if (place < old.childNodes.length) patch(old.childNodes[place], child);
    else old.append(child);
  });
  const value = fresh.getAttribute('value');
  if (isNewValue && old.value !== value) old.value = value ?? '';
}

// `tone` is good, warning, critical or plain.
export const badge = (tone, text) => h('span', { class: `badge ${tone}` }, text);

export const card = (title, ...children) => h('section', { class: 'card' }, h('h2', {}, title), children);

// The style sheet hides it once nothing is awaited.
export const loading = () => h('p', { class: 'hint loading' }, 'Loading…');
export const hint = (...children) => h('p', { class: 'hint' }, children);

export const code = (text) => h('code', {}, text);

// The daemon puts commands between backticks.
export const prose = (text) => text.split('`').map((part, place) => (place % 2 ? code(part) : part));

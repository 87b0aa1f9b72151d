// A table that can be sorted, filtered, paged and exported.
//
// A column has a `key`, which names its value in a row, and a `title`. It may have `show`, which makes a cell of a row, `order`,
// which gives what to sort by, and a `kind` for the style sheet.

import { h, hint } from './dom.js';
import { bits, csv, duration, number, time } from './format.js';
import { change, changed, here, to } from './place.js';

const PAGE_LEN = 100;
const COLLATOR = new Intl.Collator('en', { numeric: true });

export const column = {
  text: (key, title, show) => ({ key, title, show }),
  long: (key, title, show) => ({ key, title, show, kind: 'long' }),
  number: (key, title) => ({ key, title, kind: 'number', show: (row) => row[key] != null && number(row[key]) }),
  plain: (key, title) => ({ key, title, kind: 'mono' }),
  address: (key, title, show) => ({ key, title, show, kind: 'mono', order: (row) => row[key] && bits(row[key]) }),
  time: (key, title) => ({ key, title, kind: 'mono', isTime: true, show: (row) => row[key] && time(row[key]) }),
  age: (key, title, now) => ({
    key, title, isTime: true, kind: 'number',
    show: (row) => row[key] && h('span', { title: `${time(row[key])} UTC` }, `${duration(now - row[key])} ago`),
  }),
};

export const lookupLink = (text, query = text) => h('a', { href: to('lookup', { q: query }) }, text);

function sorted(rows, columns, sort) {
  const by = columns.find(({ key }) => key === sort.replace(/^-/, ''));
  if (!by) return rows;
  const sign = sort.startsWith('-') ? -1 : 1;
  const compare = (a, b) => {
    if (a == null || b == null) return (a == null) - (b == null);
    return sign * (typeof a === 'string' && !by.order ? COLLATOR.compare(a, b) : (a > b) - (a < b));
  };
  const keyed = rows.map((row) => [by.order ? by.order(row) : row[by.key], row]);
  return keyed.sort(([a], [b]) => compare(a, b)).map(([, row]) => row);
}

function filtered(rows, columns, filter) {
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  const keys = columns.filter(({ isTime }) => !isTime).map(({ key }) => key);
  return !words.length ? rows : rows.filter((row) => {
    const text = keys.map((key) => row[key] ?? '').join(' ').toLowerCase();
    return words.every((word) => text.includes(word));
  });
}

function download(name, columns, rows, format) {
  const value = (row, { key, isTime }) => (isTime && row[key] ? `${time(row[key]).replace(' ', 'T')}Z` : row[key] ?? null);
  const keys = columns.map(({ key }) => key);
  const values = rows.map((row) => columns.map((own) => value(row, own)));
  const object = (row) => Object.fromEntries(keys.map((key, place) => [key, row[place]]));
  const text = format === 'csv' ? csv([keys, ...values]) : JSON.stringify(values.map(object), null, 1);
  const href = URL.createObjectURL(new Blob([text]));
  h('a', { href, download: `vrpd-${name}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// `name` tells its options in the URL from those of another table.
export function table(name, columns, all, { empty = 'There are none.', sort: usual = '' } = {}) {
  if (!all.length) return hint(empty);
  const [sortKey, filterKey, pageKey] = ['sort', 'filter', 'page'].map((option) => `${name}.${option}`);
  const { [sortKey]: sort = usual, [filterKey]: filter = '', [pageKey]: asked } = here().options;
  const rows = sorted(filtered(all, columns, filter), columns, sort);
  const pages = Math.max(Math.ceil(rows.length / PAGE_LEN), 1);
  const page = Math.min(Math.max(parseInt(asked, 10) || 1, 1), pages);
  const first = (page - 1) * PAGE_LEN;
  const shown = rows.slice(first, first + PAGE_LEN);

  const head = ({ key, title, kind }) => {
    const direction = { [key]: 'ascending', [`-${key}`]: 'descending' }[sort];
    const href = changed({ [sortKey]: sort === key ? `-${key}` : key, [pageKey]: null });
    return h('th', { scope: 'col', class: kind, 'aria-sort': direction }, h('a', { href }, title));
  };
  const cell = (row, { key, title, kind, show }) => h('td', { class: kind, 'data-title': title }, show ? show(row) : row[key]);
  const pageLink = (text, target) =>
    h('a', { class: 'button', href: target >= 1 && target <= pages && changed({ [pageKey]: target }) }, text);
  const exporter = (format) =>
    h('button', { type: 'button', onclick: () => download(name, columns, rows, format) }, format.toUpperCase());
  const oninput = (event) => change({ [filterKey]: event.target.value, [pageKey]: null });

  return h('div', { id: `table-${name}` },
    h('div', { class: 'tools' },
      (all.length > 8 || filter !== '') &&
        h('input', { type: 'search', value: filter, placeholder: 'Filter', 'aria-label': `Filter the ${name}`, oninput }),
      h('span', { class: 'hint grow' }, pages > 1 ? `${number(first + 1)}–${number(first + shown.length)} of ${number(rows.length)}`
        : filter !== '' && `${number(rows.length)} of ${number(all.length)}`),
      pages > 1 && [pageLink('Previous', page - 1), pageLink('Next', page + 1)],
      exporter('csv'), exporter('json')),
    h('div', { class: 'scroll' }, h('table', {},
      h('thead', {}, h('tr', {}, columns.map(head))),
      h('tbody', {}, shown.map((row) => h('tr', {}, columns.map((own) => cell(row, own))))))));
}

// Links that set one option. `choices` has pairs of a value and a label.
export function chips(option, chosen, choices) {
  const chip = ([value, label]) => h('a', { href: changed({ [option]: value }), 'aria-current': value === chosen && 'true' }, label);
  return h('nav', { class: 'chips', 'aria-label': option }, choices.map(chip));
}

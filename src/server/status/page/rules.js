// The operator's own rules and routes.

import { badge, card, h, hint, loading, prose } from './dom.js';
import { number } from './format.js';
import { column, lookupLink, table } from './table.js';

const ROUTE_STATES = { invalid: 'critical', uncovered: 'warning', expiring: 'warning', 'not-found': 'plain', valid: 'good' };

function exceptions(view) {
  const text = ({ kind, prefix, max_length: max, asn }) => [kind, prefix && (max ? `${prefix}-${max}` : prefix), asn != null && `AS${asn}`].filter(Boolean).join(' ');
  return table('exceptions', [
    column.number('id', 'ID'), column.plain('rule', 'Rule'), column.text('user', 'By'), column.time('until', 'Until (UTC)'), column.long('comment', 'Comment'),
  ], view.exceptions.map((own) => ({ ...own, rule: text(own.rule) })));
}

export const slurm = {
  title: 'SLURM',
  isOfView: true,
  routes: () => ({ whole: 'status?routers=false' }),
  render({ view }, { whole }) {
    const { last_error: error, warning } = view.slurm;
    const rules = whole?.views.find(({ name }) => name === view.name)?.slurm.rules.filter(({ file }) => view.slurm.files.includes(file));
    const hits = { ...column.number('hits', 'Hits'), show: (row) => (row.hits ? number(row.hits) : badge('plain', 'no effect')) };
    return [
      card('Emergency exceptions', exceptions(view)),
      card('SLURM rules',
        error && h('p', { class: 'error' }, `The files are rejected, and the last good rules stay: ${error}`),
        warning && h('p', { class: 'error' }, prose(warning)),
        !rules ? loading() : table('rules', [
          column.text('kind', 'Kind'), { ...column.text('rule', 'Rule'), kind: 'mono wrap' }, hits, column.long('comment', 'Comment'),
          column.long('file', 'File'), column.plain('entry', 'Entry'),
        ], rules)),
    ];
  },
};

export const watched = {
  title: 'Watched routes',
  isOfView: true,
  isShown: ({ views }) => views.some(({ watch }) => watch),
  render({ view: { watch } }) {
    if (!watch) return card('Watched routes', hint(prose('This view has no `watch`.')));
    const figure = ([state, tone]) => h('div', { class: `figure ${watch.counts[state] ? tone : ''}` },
      h('span', {}, state), h('strong', {}, number(watch.counts[state] ?? 0)));
    const troubled = (watch.counts.invalid ?? 0) + (watch.counts.uncovered ?? 0) + (watch.counts.expiring ?? 0);
    return [
      h('div', { class: 'figures' }, Object.entries(ROUTE_STATES).map(figure)),
      card('Watched routes in trouble',
        watch.last_error && h('p', { class: 'error' }, watch.last_error),
        table('watched', [
          column.text('state', 'State', ({ state }) => badge(ROUTE_STATES[state], state)),
          column.address('prefix', 'Prefix', (row) => lookupLink(row.prefix, `${row.prefix} ${row.origin}`)), column.long('origin', 'Origin'),
        ], watch.routes),
        troubled > watch.routes.length && hint(prose(`These are the worst ${watch.routes.length}; \`vrpd impact\` lists every invalid route.`))),
    ];
  },
};

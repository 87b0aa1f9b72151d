// The routers, connected or not, and the record of their connections.

import { badge, card, h, hint, loading } from './dom.js';
import { number } from './format.js';
import { to, withQuery } from './place.js';
import { chips, column, table } from './table.js';

// The worst first.
const STATES = { absent: 'critical', late: 'warning', flapping: 'warning', behind: 'plain', elsewhere: 'plain', current: 'good' };
const RANKS = Object.keys(STATES);
const EVENTS = { connected: 'good', disconnected: 'plain', 'login-failed': 'critical', refused: 'critical' };
const MAX_EVENTS = 2000;

const eventsLink = (key) => (row) => row[key] && h('a', { href: to('connections', { [key]: row[key] }) }, row[key]);

export const routers = {
  title: 'Routers',
  routes: () => ({ rows: 'routers' }),
  render({ status: { now, views }, options: { state = '' } }, { rows }) {
    if (!rows) return loading();
    const inState = (wanted) => rows.filter((row) => row.state === wanted);
    const counts = RANKS.map((own) => [own, inState(own).length]).filter(([own, count]) => count > 0 || own === state);
    const columns = [
      { ...column.text('state', 'State', (row) => badge(STATES[row.state], row.state)), order: (row) => RANKS.indexOf(row.state) },
      column.text('name', 'Name', eventsLink('name')), column.address('address', 'Address', eventsLink('address')),
      column.text('transport', 'Via'), views.length > 1 && column.text('view', 'View'), column.number('version', 'Version'),
      column.number('behind', 'Behind'), column.age('since', 'Since', now), column.age('last_query', 'Asked', now),
      column.number('disconnections', 'Drops'), column.long('note', 'Why'),
    ];
    return card('Routers',
      chips('state', state, [['', `all ${number(rows.length)}`], ...counts.map(([own, count]) => [own, `${own} ${number(count)}`])]),
      table('routers', columns.filter(Boolean), state ? inState(state) : rows, { sort: 'state' }));
  },
};

export const connections = {
  title: 'Connections',
  routes: ({ options: { name, address, failed, search } }) =>
    ({ events: withQuery('connections', { name, address, failed, search, limit: MAX_EVENTS }) }),
  render({ options: { name, address, failed = '', search = '' } }, { events }) {
    const onsubmit = (event) => {
      event.preventDefault();
      location.assign(to('connections', { failed, search: event.target.elements.search.value.trim() }));
    };
    return card(name || address ? `Connections of ${name ?? address}` : 'Connections',
      h('form', { class: 'tools', onsubmit },
        h('input', { name: 'search', type: 'search', class: 'grow', value: search, 'aria-label': 'Search', placeholder: 'A name, an address or a reason' }),
        h('button', {}, 'Search'), chips('failed', failed, [['', 'all'], ['1', 'failed']])),
      !events ? loading() : table('connections', [
        column.time('time', 'Time (UTC)'), column.text('event', 'Event', (row) => badge(EVENTS[row.event], row.event)),
        column.text('name', 'Name', eventsLink('name')), column.address('address', 'Address', eventsLink('address')),
        column.text('transport', 'Via'), column.long('text', 'Details'),
      ], events),
      events?.length === MAX_EVENTS && hint(`These are the newest ${number(MAX_EVENTS)}. Search to find older ones.`));
  },
};

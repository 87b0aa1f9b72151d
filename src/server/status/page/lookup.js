// Looking up a route, a prefix, an address or an AS.

import { badge, card, code, h, hint } from './dom.js';
import { bits, counted, number, time } from './format.js';
import { to, withQuery } from './place.js';
import { column, lookupLink, table } from './table.js';
import { causeText, changesTable, recordText } from './changes.js';

const VERDICTS = { valid: 'good', invalid: 'critical', 'not-found': 'plain' };
const ROLES = {
  matched: ['matches', 'good'], unmatched_as: ['other origin', 'critical'], unmatched_length: ['route too long', 'critical'],
  covering: ['covers', 'plain'], removed: ['removed', 'warning'], more_specific: ['more specific', 'plain'],
};
const MAX_DRAWN = 60;

// Nothing if the text is no question.
function parse(text = '') {
  const words = text.split(/[\s,]+/).filter(Boolean);
  const asns = words.filter((word) => /^(as)?\d{1,10}$/i.test(word));
  const prefixes = words.filter((word) => /^(\d+(\.\d+){3}|[\da-f]*:[\da-f:.]*)(\/\d+)?$/i.test(word));
  if (!words.length || asns.length > 1 || prefixes.length > 1 || asns.length + prefixes.length < words.length) return null;
  const [prefix] = prefixes.map((word) => (word.includes('/') ? word : `${word}/${word.includes(':') ? 128 : 32}`));
  return { prefix, asn: asns[0]?.replace(/^as/i, '') };
}

function origins({ sources, asserted_by: asserted = [], filtered_by: filtered = [] }) {
  const source = ({ source: name, ta, expires, expired, roas = [] }) =>
    [`source ${name}`, ta && `TA ${ta}`, expires && `${expired ? 'expired' : 'expires'} ${time(expires)}`, ...roas].filter(Boolean).join(', ');
  const rule = (verb) => ({ file, line, comment }) => `${verb} by ${file}${line ? `:${line}` : ''}${comment ? ` (${comment})` : ''}`;
  return [...sources.map(source), ...asserted.map(rule('asserted')), ...filtered.map(rule('filtered'))].join('; ');
}

const vrpRow = (vrp, role) => ({ prefix: vrp.prefix, max_length: Number(vrp.max_length), asn: vrp.asn, role, from: origins(vrp) });

function vrpTable(rows, hasRoles) {
  return table('records', [
    column.address('prefix', 'Prefix', (row) => lookupLink(row.prefix, `${row.prefix} ${row.asn}`)), column.number('max_length', 'Max length'),
    column.text('asn', 'Origin', ({ asn }) => lookupLink(asn)), hasRoles && column.text('role', 'Role'), column.long('from', 'From'),
  ].filter(Boolean), rows);
}

// Each prefix lies under the longest other one that covers it.
function tree(route, vrps) {
  const nodes = new Map([[route.prefix, []]]);
  for (const [key, [role, tone]] of Object.entries(ROLES)) {
    for (const vrp of (vrps[key] ?? []).slice(0, MAX_DRAWN)) {
      const line = h('div', { class: 'record' }, badge(tone, role), lookupLink(vrp.asn), ` up to /${vrp.max_length}`, h('small', {}, origins(vrp)));
      nodes.set(vrp.prefix, [...nodes.get(vrp.prefix) ?? [], line]);
    }
  }
  const root = h('ul', { class: 'tree' });
  const path = [{ own: '', list: root }];
  for (const [own, prefix] of [...nodes.keys()].map((key) => [bits(key), key]).sort(([a], [b]) => (a > b) - (a < b))) {
    while (!own.startsWith(path.at(-1).own)) path.pop();
    const list = h('ul', {});
    const isAsked = prefix === route.prefix;
    const label = h('div', { class: isAsked ? 'prefix asked' : 'prefix' }, lookupLink(prefix), isAsked && h('small', {}, 'asked for'));
    path.at(-1).list.append(h('li', {}, label, nodes.get(prefix), list));
    path.push({ own, list });
  }
  return root;
}

function story({ turns, known_since: since }) {
  const turn = (own) => h('li', {}, badge(VERDICTS[own.after], own.after), h('span', {}, `from ${time(own.time)} UTC, and ${own.before} before`,
    own.changes.map((one) => h('small', {}, code(`${one.action === 'announce' ? '+' : '−'} ${recordText(one)}`), ` ${causeText(one.cause)}`))));
  return turns.length ? h('ul', {}, turns.map(turn)) : h('p', {}, `Unchanged since ${time(since)} UTC, where the history starts.`);
}

function routeCards({ route, validity: { state, description, history, VRPs: vrps } }) {
  const rows = Object.entries(ROLES).flatMap(([key, [role]]) => (vrps[key] ?? []).map((vrp) => vrpRow(vrp, role)));
  const title = state ? `${route.prefix} from ${route.origin_asn} is ${state.replace('-', ' ')}` : `${route.prefix} is covered by ${counted(vrps.covering.length, 'VRP')}`;
  const isCut = Object.keys(ROLES).some((key) => vrps[key]?.length > MAX_DRAWN);
  return [
    h('section', { class: `verdict ${VERDICTS[state] ?? 'plain'}` }, h('h1', {}, title),
      description && h('p', {}, `${description[0].toUpperCase()}${description.slice(1)}.`), history && story(history)),
    rows.length > 0 && card('Records around it', tree(route, vrps), isCut && hint('The tree shows only the first ones.')),
    rows.length > 0 && card('As a table', vrpTable(rows, true), vrps.omitted > 0 && hint(`${number(vrps.omitted)} more are left out.`)),
  ];
}

function asCards(asn, { vrps, others, omitted }, showsVrps) {
  return [
    showsVrps && card(`${counted(vrps.length + omitted, 'VRP')} of AS${asn}`, vrpTable(vrps.map((vrp) => vrpRow(vrp)), false)),
    card(`ASPAs and router keys that name AS${asn}`,
      table('others', [column.text('type', 'Kind'), column.long('record', 'Record')], others.map((own) => ({ ...own, record: recordText(own) })))),
  ];
}

export const lookup = {
  title: 'Look up',
  isOfView: true,
  routes({ view: { name: view, has_table: hasTable, has_history: hasHistory }, options }) {
    const question = hasTable && parse(options.q);
    if (!question) return {};
    const { prefix, asn } = question;
    return {
      answer: prefix && withQuery('validity', { view, prefix, asn, history: 1 }),
      records: asn && withQuery('api/v1/records', { view, asn }),
      list: hasHistory && withQuery('changes', { view, limit: 1000, ...(prefix ? { prefix } : { asn }) }),
    };
  },
  render({ view, options: { q = '' } }, { answer, records, list }) {
    const question = parse(q);
    const onsubmit = (event) => {
      event.preventDefault();
      location.assign(to('lookup', { q: event.target.elements.q.value.trim() }));
    };
    const usage = ['Give a route such as ', code('192.0.2.0/24 AS64496'), ', or only a prefix, an address or an AS.'];
    return [
      card('Look up',
        h('form', { class: 'tools', onsubmit },
          h('input', { name: 'q', type: 'search', class: 'grow', value: q, 'aria-label': 'Prefix, address or AS', placeholder: '192.0.2.0/24 AS64496', spellcheck: 'false' }),
          h('button', { class: 'primary' }, 'Look up')),
        !view.has_table ? hint('This view has no table.') : !question && h('p', { class: q ? 'fault' : 'hint' }, usage)),
      answer && routeCards(answer.validated_route),
      records && asCards(question.asn, records, !question.prefix),
      list && card('History', changesTable(list)),
    ];
  },
};

// The first page: what needs attention, and then the views and their sources.

import { badge, card, h, loading, prose } from './dom.js';
import { counted, duration, number } from './format.js';
import { to, withQuery } from './place.js';
import { chips, column, table } from './table.js';
import { changesChart, recordsChart } from './chart.js';
import { PERIODS, heldUpdates } from './changes.js';
import { anchors } from './validation.js';

const MAX_ATTENTION = 12;
const SOURCE_TONES = { fresh: 'good', disconnected: 'warning', 'stale-kept': 'warning', empty: 'warning' };

const sum = (views, key) => views.reduce((total, view) => total + view[key], 0);

function attentionItem({ severity, subject, text }) {
  const href = subject === 'watched' ? to('watched') : subject !== 'daemon' && to('routers', { state: subject });
  return h('li', {}, badge(severity, severity), h('span', {}, href ? h('a', { href }, text.split('; `')[0]) : prose(text)));
}

function verdict({ attention, views }) {
  const severity = attention[0]?.severity ?? 'good';
  const title = severity === 'good' ? 'All is well' : `${counted(attention.length, 'thing')} ${attention.length === 1 ? 'needs' : 'need'} attention`;
  return h('section', { class: `verdict ${severity}` },
    h('h1', {}, h('span', { class: 'sign', 'aria-hidden': 'true' }, { good: '✓', warning: '!', critical: '✕' }[severity]), title),
    severity === 'good' && h('p', {}, `Every view has a table from fresh sources, for ${counted(sum(views, 'routers'), 'router')}.`),
    h('ul', {}, attention.slice(0, MAX_ATTENTION).map(attentionItem)),
    attention.length > MAX_ATTENTION && h('p', {}, prose(`And ${attention.length - MAX_ATTENTION} more, which \`vrpd status\` lists.`)));
}

function figures({ status, view }) {
  const figure = (label, value, detail, href, tone) =>
    h('a', { class: `figure ${tone || ''}`, href }, h('span', {}, label), h('strong', {}, value), h('small', {}, detail));
  const [behind, late] = ['routers_behind', 'routers_late'].map((key) => sum(status.views, key));
  const { routers_absent: absent, routers_flapping: flapping } = status;
  return h('div', { class: 'figures' },
    figure('VRPs', view.has_table ? number(view.vrps) : 'none', `${counted(view.aspas, 'ASPA')}, ${counted(view.router_keys, 'router key')}`,
      to('lookup'), !view.has_table && 'critical'),
    figure('Last change', view.created ? `${duration(status.now - view.created)} ago` : 'never', `serial ${view.serial ?? 'none'}`, to('changes')),
    figure('Routers', number(sum(status.views, 'routers')), `${number(flapping)} flapping`, to('routers')),
    figure('Behind', number(behind), `${number(late)} for over a minute`, to('routers', { state: late ? 'late' : 'behind' }), late > 0 && 'warning'),
    figure('Absent', number(absent), 'configured, not connected', to('routers', { state: 'absent' }), absent > 0 && 'warning'));
}

function charts(period, intervals) {
  return h('section', { class: 'card' },
    h('div', { class: 'tools' }, h('h2', { class: 'grow' }, 'Over time'), chips('period', period, PERIODS)),
    !intervals ? loading() : h('div', { class: 'charts' },
      h('div', {}, h('h3', {}, 'Records'), recordsChart(intervals)),
      h('div', {}, h('h3', {}, 'Announced and withdrawn'), changesChart(intervals))));
}

function views({ views: all, now }) {
  const state = (view) => {
    if (!view.is_ready) return view.has_table ? 'stale' : 'no data';
    return view.frozen ? 'frozen' : 'ready';
  };
  const sources = ({ replica, sources_in_use: names }) => (replica ? `replica of ${replica.source}, session ${replica.session}` : names.join(', '));
  return table('views', [
    column.text('name', 'View', ({ name }) => h('a', { href: to('', { view: name }) }, name)),
    column.text('state', 'State', (row) => badge({ ready: 'good', frozen: 'warning' }[row.state] ?? 'critical', row.state)),
    column.number('ipv4', 'IPv4'), column.number('ipv6', 'IPv6'), column.number('routers', 'Routers'), column.age('created', 'Changed', now),
    column.plain('serial', 'Serial'), column.plain('digest', 'Digest'), column.long('sources', 'Sources in use'),
  ], all.map((view) => ({ ...view, state: state(view), sources: sources(view) })));
}

function sources({ sources: all, now }) {
  const state = (row) => [badge(SOURCE_TONES[row.state] ?? 'critical', row.state), row.held && badge('warning', 'held')];
  const role = (source) => (source.in_use ? 'in use' : 'standby') + (source.supplement ? ', supplement' : '');
  const from = (row) => [row.from, row.last_error && h('div', { class: 'fault' }, row.last_error)];
  return table('sources', [
    column.text('name', 'Source'), column.text('state', 'State', state), column.text('role', 'Role'), column.number('preference', 'Preference'),
    column.number('vrps', 'VRPs'), column.age('built', 'Made', now), column.age('last_success', 'Read', now), column.long('from', 'From', from),
  ], all.map((source) => ({ ...source, role: role(source) })));
}

const periodOf = ({ period }) => (PERIODS.some(([own]) => own === period) ? period : '24h');

export const overview = {
  title: 'Overview',
  isOfView: true,
  routes: ({ view, options }) => ({ activity: view.has_history && withQuery('activity', { view: view.name, period: periodOf(options) }) }),
  render: (context, { activity }) => [
    verdict(context.status), figures(context),
    context.view.has_history && charts(periodOf(context.options), activity),
    heldUpdates(context.status), card('Views', views(context.status)), card('Sources', sources(context.status)), anchors(context.status),
  ],
};

// Trust anchors, repositories and rejected objects, where vrpd validates the RPKI itself.

import { badge, card, loading } from './dom.js';
import { column, table } from './table.js';

const collect = ({ sources }, list) =>
  sources.flatMap(({ name, validation }) => (validation?.[list] ?? []).map((item) => ({ source: name, ...item })));

const state = (good) => column.text('state', 'State', (row) => badge(row.state === good ? 'good' : 'critical', row.state));

export function anchors(status) {
  const rows = collect(status, 'anchors').map((own) => ({ ...own, state: own.cas > own.cas_failed ? 'valid' : 'failed' }));
  return rows.length > 0 && card('Trust anchors', table('anchors', [
    column.text('name', 'Trust anchor'), state('valid'), column.number('cas', 'CAs'), column.number('cas_failed', 'CAs failed'),
    column.number('repositories', 'Repositories'), column.number('repositories_failed', 'Failing'), column.number('roas', 'ROAs'),
    column.number('aspas', 'ASPAs'), column.number('rejected', 'Rejected'), column.number('warnings', 'Warnings'),
  ], rows));
}

export const validation = {
  title: 'Repositories',
  isShown: ({ sources }) => sources.some((source) => source.validation),
  routes: () => ({ whole: 'status?routers=false' }),
  render({ status }, { whole }) {
    if (!whole) return loading();
    const repositories = collect(whole, 'repositories').map((own) => ({ ...own, state: own.error ? 'failing' : 'working' }));
    const objects = (list) => table(list, [column.long('uri', 'Object'), column.long('reason', 'Why')], collect(whole, list));
    return [
      anchors(status),
      card('Repositories', table('repositories', [
        state('working'), column.long('uri', 'Repository'), column.age('last_success', 'Fetched', whole.now), column.plain('serial', 'Serial'),
        column.number('seconds', 'Seconds'), column.long('error', 'Error'),
      ], repositories, { sort: 'state' })),
      card('Rejected objects', objects('rejected')),
      card('Accepted with a warning', objects('warnings')),
    ];
  },
};

// What a view has announced and withdrawn, and the updates that are held.

import { badge, card, hint, loading, prose } from './dom.js';
import { number } from './format.js';
import { withQuery } from './place.js';
import { chips, column, lookupLink, table } from './table.js';

export const PERIODS = [['1h', 'Hour'], ['24h', 'Day'], ['7d', 'Week'], ['30d', 'Month']];
const MAX_CHANGES = 5000;

export function recordText(record) {
  if (record.type === 'aspa') return `ASPA: AS${record.customer_asid} has the providers ${record.providers.map((asn) => `AS${asn}`).join(', ')}`;
  if (record.type === 'router-key') return `Router key ${record.ski} of AS${record.asn}`;
  return `${record.prefix}-${record.maxLength} AS${record.asn}`;
}

export function causeText({ kind, source, ta, rule }) {
  const word = kind.startsWith('slurm') ? 'SLURM' : kind !== 'source' && kind;
  return [word, source && `source ${source}`, ta && `TA ${ta}`, rule].filter(Boolean).join(', ');
}

export function changesTable(list) {
  const query = (own) => (own.prefix ? `${own.prefix} AS${own.asn}` : `AS${own.asn ?? own.customer_asid}`);
  const rows = list.changes.map((own) => ({ ...own, record: recordText(own), cause: causeText(own.cause), query: query(own) }));
  return [
    table('changes', [
      column.time('time', 'Time (UTC)'), column.plain('serial', 'Serial'),
      column.text('action', 'Change', ({ action }) => badge(action === 'announce' ? 'good' : 'critical', action)),
      { ...column.text('record', 'Record', (row) => lookupLink(row.record, row.query)), kind: 'mono wrap' }, column.long('cause', 'Cause'),
    ], rows.reverse(), { empty: 'Nothing has changed.' }),
    list.omitted > 0 && hint(prose(`${number(list.omitted)} older changes are left out; \`vrpd changes\` lists them all.`)),
  ];
}

export function heldUpdates({ sources, views }) {
  const rows = [
    ...sources.filter(({ held }) => held).map(({ name, held }) => ({ of: `source ${name}`, ...held })),
    ...views.filter(({ slurm }) => slurm.is_held).map(({ name, slurm }) => ({ of: `view ${name}`, reason: slurm.warning.split('; `')[0] })),
  ];
  const columns = [column.text('of', 'Of'), column.time('since', 'Since (UTC)'), column.time('until', 'Until'), column.long('reason', 'Why')];
  return rows.length > 0 && card('Held updates', table('held', columns, rows),
    hint(prose('`vrpd impact --routes FILE --held` shows what they would change, and `vrpd refresh --force` takes them.')));
}

export const changes = {
  title: 'Changes',
  isOfView: true,
  routes: ({ view, options: { since = '24h', until } }) =>
    ({ list: view.has_history && withQuery('changes', { view: view.name, since, until, limit: MAX_CHANGES }) }),
  render: ({ status, view, options: { since = '24h' } }, { list }) => [
    heldUpdates(status),
    card('Changes', chips('since', since, PERIODS), list ? changesTable(list) : view.has_history ? loading() : hint('This view has no history.')),
  ],
};

// The charts of a view's size and changes, from the intervals of /activity.

import { h, svg } from './dom.js';
import { number, time } from './format.js';

// Each interval is one unit wide, and the style sheet stretches the whole.
const HEIGHT = 100;

function chart(label, intervals, [top, bottom], marks, describe) {
  const target = (interval, x) =>
    svg('rect', { class: 'target', x, width: 1, height: HEIGHT }, svg('title', {}, `${time(interval.start)}: ${describe(interval)}`));
  return h('div', { class: 'chart' },
    h('div', { class: 'scale' }, h('span', {}, top), h('span', {}, bottom)),
    svg('svg', { viewBox: `0 0 ${intervals.length} ${HEIGHT}`, preserveAspectRatio: 'none', role: 'img', 'aria-label': label },
      marks, intervals.map(target)),
    h('div', { class: 'axis' }, h('span', {}, `${time(intervals[0].start).slice(0, 16)} UTC`), h('span', {}, 'now')));
}

export function recordsChart(intervals) {
  const counts = intervals.map(({ records }) => records);
  // A change of a few records must not look like a collapse.
  const margin = Math.ceil(Math.max((Math.max(...counts) - Math.min(...counts)) / 5, Math.max(...counts) / 10_000, 1));
  const top = Math.max(...counts) + margin;
  const bottom = Math.max(Math.min(...counts) - margin, 0);
  const steps = counts.map((count, x) => `${x},${(HEIGHT * (top - count)) / (top - bottom)} h1`).join(' L');
  const marks = [svg('path', { class: 'area', d: `M0,${HEIGHT} L${steps} V${HEIGHT} Z` }), svg('path', { class: 'line', d: `M${steps}` })];
  const label = `From ${number(counts[0])} to ${number(counts.at(-1))} records`;
  return chart(label, intervals, [number(top), number(bottom)], marks, ({ records }) => `${number(records)} records`);
}

export function changesChart(intervals) {
  const most = Math.max(1, ...intervals.flatMap(({ announced, withdrawn }) => [announced, withdrawn]));
  const middle = HEIGHT / 2;
  const size = (count) => count && Math.max((middle * count) / most, 2);
  const bars = ({ announced, withdrawn }, place) => [
    svg('rect', { class: 'announced', x: place + 0.1, width: 0.8, y: middle - size(announced), height: size(announced) }),
    svg('rect', { class: 'withdrawn', x: place + 0.1, width: 0.8, y: middle, height: size(withdrawn) }),
  ];
  const marks = [svg('path', { class: 'zero', d: `M0,${middle} H${intervals.length}` }), intervals.map(bars)];
  const describe = ({ announced, withdrawn }) => `${number(announced)} announced, ${number(withdrawn)} withdrawn`;
  return chart(`At most ${number(most)} changes in an interval`, intervals, [`+${number(most)}`, `−${number(most)}`], marks, describe);
}

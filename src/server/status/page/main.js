// The frame around the pages, and the refreshing.
//
// A page has a `title`, and `render`, which makes its content. It may have `routes`, which names the routes that it needs, `isShown`
// and `isOfView`. Both functions get the status, the chosen view and the options in the URL; `render` also gets the answers.

import { h, patch, prose } from './dom.js';
import { duration, time } from './format.js';
import { change, here, to } from './place.js';
import { overview } from './overview.js';
import { connections, routers } from './routers.js';
import { lookup } from './lookup.js';
import { changes } from './changes.js';
import { slurm, watched } from './rules.js';
import { validation } from './validation.js';

const PAGES = new Map(Object.entries({ '': overview, routers, connections, lookup, changes, slurm, watched, validation }));
const INTERVAL = 5000;
const PATIENCE = 20_000;
// Routes that cost a worker more are asked again only this often, unless the table changes.
const SLOW_INTERVAL = 60_000;

let status;
// Why the daemon has not answered.
let loss;
// For each route of the present page: its `value` or its `error`, and when and for which serials it was asked.
let answers = new Map();

async function ask(route) {
  const response = await fetch(route, { cache: 'no-store', signal: AbortSignal.timeout(PATIENCE) });
  const text = await response.text();
  if (!response.ok) throw new Error(text.startsWith('{') ? JSON.parse(text).error : `HTTP status ${response.status}`);
  const hasLines = response.headers.get('Content-Type') === 'application/x-ndjson';
  return JSON.parse(hasLines ? `[${text.trimEnd().replaceAll('\n', ',')}]` : text);
}

function situation() {
  const { page: name, options } = here();
  const page = PAGES.get(name) ?? overview;
  const view = status.views.find((own) => own.name === options.view) ?? status.views[0];
  const context = { status, view, options };
  return { page, context, routes: Object.entries(page.routes?.(context) ?? {}).filter(([, route]) => route) };
}

async function load({ isRefresh }) {
  const serials = status.views.map(({ serial }) => serial).join();
  const isDue = (route, old) => {
    const isFast = /^(routers|connections)/.test(route);
    return !old || (isRefresh && (isFast || old.error || old.serials !== serials || Date.now() - old.at >= SLOW_INTERVAL));
  };
  answers = new Map(situation().routes.map(([, route]) => [route, answers.get(route)]));
  await Promise.all([...answers].filter(([route, old]) => isDue(route, old)).map(async ([route, old]) => {
    const answer = { ...old, at: Date.now(), serials };
    answers.set(route, answer);
    try {
      Object.assign(answer, { value: await ask(route), error: null });
    } catch (error) {
      answer.error = error.message;
    }
    draw();
  }));
}

const severity = () => (loss ? 'critical' : status.attention[0]?.severity ?? 'good');

function header(present, { view }) {
  const link = ([name, page]) => h('a', { href: to(name), 'aria-current': page === present && 'page' }, page.title);
  const onchange = (event) => change({ view: event.target.value });
  const chooser = present.isOfView && status.views.length > 1 && h('label', {}, 'View ',
    h('select', { onchange, value: view.name }, status.views.map(({ name }) => h('option', { value: name, selected: name === view.name }, name))));
  const summary = loss ? 'No answer' : status.attention.length ? `${status.attention.length} to check` : 'Healthy';
  return h('header', {},
    h('a', { class: 'brand', href: to('') }, h('img', { src: 'page/icon.svg', alt: '' }), 'vrpd'),
    h('nav', { 'aria-label': 'Pages' }, [...PAGES].filter(([, page]) => page === present || (page.isShown?.(status) ?? true)).map(link)),
    h('div', { class: 'state' }, chooser, h('a', { class: `badge ${severity()}`, href: to('') }, summary)));
}

function content(page, context, routes) {
  const data = Object.fromEntries(routes.map(([name, route]) => [name, answers.get(route)?.value]));
  const errors = loss ? [] : routes.map(([, route]) => answers.get(route)?.error).filter(Boolean);
  const isLoading = routes.some(([name, route]) => data[name] === undefined && !answers.get(route)?.error);
  const { view: asked } = context.options;
  if (asked && asked !== context.view.name) errors.push(`There is no view ${asked}, so this is ${context.view.name}.`);
  return h('main', { class: loss && 'outdated', 'aria-busy': String(isLoading) },
    h('div', { role: 'alert' }, errors.map((error) => h('p', { class: 'error' }, prose(error)))),
    h('div', { id: `page-${page.title}`, class: 'stack' }, page.render(context, data)));
}

function draw() {
  const since = status ? `What you see is from ${time(status.now)} UTC.` : '';
  const alert = h('div', { role: 'alert' }, loss && h('p', { class: 'loss' }, h('strong', {}, 'The daemon does not answer. '), `${since} (${loss})`));
  let parts = [alert];
  if (status) {
    const { page, context, routes } = situation();
    const footer = `vrpd ${status.version} on ${location.host}, up ${duration(status.now - status.started)}. Read at ${time(status.now)} UTC.`;
    parts = [alert, header(page, context), content(page, context, routes), h('footer', {}, footer)];
    document.title = `${{ good: '', warning: '⚠ ', critical: '✖ ' }[severity()]}${page.title} · vrpd on ${location.host}`;
  }
  patch(document.getElementById('page'), h('div', { id: 'page' }, parts));
}

let reloading = null;

async function refresh() {
  try {
    status = await ask('status?brief');
    loss = null;
  } catch (error) {
    loss = error.message;
  }
  // Neither a slow route nor a fault in drawing may stop the status from being read.
  setTimeout(refresh, INTERVAL);
  draw();
  if (!loss && !document.hidden) reloading ??= load({ isRefresh: true }).finally(() => { reloading = null; });
}

function arrive() {
  draw();
  if (status) load({ isRefresh: false });
}

addEventListener('hashchange', arrive);
addEventListener('visibilitychange', arrive);
addEventListener('keydown', (event) => {
  const search = document.querySelector('main input');
  if (event.key !== '/' || !search || event.target.matches('input, select')) return;
  event.preventDefault();
  search.focus();
});
refresh();

// Where the reader is. All of it stands in the URL's fragment, so that a link shows the same to a colleague.

export function here() {
  const [, page = '', query = ''] = /^#\/?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  return { page, options: Object.fromEntries(new URLSearchParams(query)) };
}

export function withQuery(path, options) {
  const given = Object.entries(options).filter(([, value]) => value != null && value !== '');
  const query = given.map(([name, value]) => `${name}=${encodeURIComponent(value).replaceAll('%2F', '/').replaceAll('%3A', ':')}`);
  return query.length ? `${path}?${query.join('&')}` : path;
}

// A link to another page, about the same view.
export const to = (page, options = {}) => withQuery(`#/${page}`, { view: here().options.view, ...options });

// A link to this page, with other options.
export const changed = (options) => to(here().page, { ...here().options, ...options });

// Follows such a link without a new entry in the browser's history.
export const change = (options) => location.replace(changed(options));

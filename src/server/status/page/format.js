// Numbers, times and foreign text, for people and for spreadsheets.

const NUMBERS = new Intl.NumberFormat('en');
const UNITS = [[86400, 'd'], [3600, 'h'], [60, 'min'], [1, 's']];

export const number = (value) => NUMBERS.format(value);

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

export const time = (seconds) => new Date(seconds * 1000).toISOString().replace('T', ' ').slice(0, 19);

export function duration(seconds) {
  const [size, unit] = UNITS.find(([size]) => seconds >= 2 * size) ?? UNITS.at(-1);
  return `${Math.floor(Math.max(seconds, 0) / size)} ${unit}`;
}

// Shows the characters that could hide or reorder text.
export const printable = (text) =>
  text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

// A spreadsheet takes a cell that starts with one of these signs for a formula. Some also split at semicolons.
export function csv(rows) {
  const text = (value) => printable(value).replace(/(^|;)(\s*[=+\-@])/g, "$1'$2").replaceAll('"', '""');
  const cell = (value) => (typeof value === 'string' ? `"${text(value)}"` : value ?? '');
  return `\ufeff${rows.map((row) => row.map(cell).join(',')).join('\r\n')}\r\n`;
}

// The bits of an address or a prefix, which sort as the addresses do and start with those of a covering prefix.
export function bits(text) {
  const [address, length] = text.split('/');
  const digits = (parts, radix, width) => parts.map((part) => parseInt(part, radix).toString(2).padStart(width, '0')).join('');
  const groups = (half) => (half ? half.split(':') : []).map((group) =>
    (group.includes('.') ? digits(group.split('.'), 10, 8) : digits([group], 16, 16))).join('');
  const [head, tail = ''] = address.split('::').map(groups);
  const family = address.includes(':') ? '6' : '4';
  return family + (head.padEnd((family === '6' ? 128 : 32) - tail.length, '0') + tail).slice(0, length);
}

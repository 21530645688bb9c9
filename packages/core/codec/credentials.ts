// Masks the credentials that errors carry, as an HTTP client's does in its request's headers. `error.ts` passes every
// error through here before it is stored or logged. Each pattern takes time in proportion to the text.
import { types } from 'node:util';

const MASK = '[redacted]';

/** Matched against a name in lower case, without its punctuation. So `maxTokens` and `author` are no secrets. */
const SECRET_NAME =
  /(?:authorization|authentication|authheader|cookies?|passw(?:or)?d|passphrase|secrets?|token|credentials?|jwt|sessionid|(?:api|access|secret|private|signing|encryption|subscription|account|auth)key)$|^x?(?:auth|pass|pwd|bearer)$/;
/** These are secrets only in a URL's query. */
const SECRET_PARAMETER = /^(?:key|sig|(?:.*-)?signature)$/i;
const SECRET_HEADER = /^(?:authorization|cookie)$/i;

/** Nearly every error has none of these, and its text needs no closer look. */
const HINT = /auth|cookie|pass|pwd|secret|token|credential|jwt|session|key|sig|bearer|@/i;
/** A password may hold a raw `@`, so it runs to the last one. After `host:port/`, an `@` is part of the path. */
const URL_PASSWORD = /(:\/\/[^\s:/?#"[]{0,256}:)(?!\d+[/?#])(?:(?!:\/\/)[^\s"]){1,2048}@/g;
const BEARER = /\b(Bearer )(?=[\w.~+/-]{0,64}\d|[\w.~+/-]{20})[\w.~+/=-]{6,}/gi;
/** A name and what leads to its value: `name: `, `name=`, `"name":` or `'name' => `. */
const NAME = /(?<![\w-])([\w-]{3,64})(\\?["'])?( ?=> ?| ?= ?|:[ \t]?)/g;
const QUOTED_VALUE = /(\[\s{0,16})?(?:"(?:[^"\\\n]|\\.)*|'[^'\n]*|\\"[^\\\n]*)/y;
const PARAMETER_VALUE = /[^\s&;"']+/y;
const REST_OF_LINE = /[^\r\n]+/y;
/** How the value of an `Authorization` or `Cookie` header begins, unlike the prose in "authorization: it failed". */
const HEADER_VALUE = /(?:basic|bearer|digest|token|negotiate) |[\w.-]{1,64}=/iy;

function isSecretName(name: unknown): boolean {
  return (
    typeof name === 'string' && name.length <= 128 && SECRET_NAME.test(name.toLowerCase().replaceAll(/[\W_]/g, ''))
  );
}

/** Narrower, for where a plain word such as "password" may be prose, or one of a list of missing fields. */
function isSecretHeader(name: unknown): boolean {
  return typeof name === 'string' && (SECRET_HEADER.test(name) || (name.includes('-') && isSecretName(name)));
}

function matchAt(pattern: RegExp, text: string, index: number): string | undefined {
  pattern.lastIndex = index;
  return pattern.exec(text)?.[0];
}

/** Where the value after a match of `NAME` starts and ends, if it is a secret. */
function secretAfter(match: RegExpExecArray, text: string): { start: number; end: number } | undefined {
  const [whole, name = '', , separator = ''] = match;
  const start = match.index + whole.length;
  const before = text[match.index - 1] ?? '\n';
  if (!isSecretName(name) && !('?&'.includes(before) && SECRET_PARAMETER.test(name))) return undefined;

  const quoted = matchAt(QUOTED_VALUE, text, start);
  if (quoted) return { start: start + quoted.search(/["']/) + 1, end: start + quoted.length };
  let value: string | undefined;
  const isHeader = isSecretHeader(name);
  if (isHeader && matchAt(HEADER_VALUE, text, start)) value = matchAt(REST_OF_LINE, text, start);
  else if (separator === '=') value = matchAt(PARAMETER_VALUE, text, start);
  else if (isHeader && (name.includes('-') || '\n"\''.includes(before))) value = matchAt(REST_OF_LINE, text, start);
  // In raw HTTP, a header of any name follows a CRLF.
  else if (before === '\n' && text[match.index - 2] === '\r') value = matchAt(REST_OF_LINE, text, start);
  return value ? { start, end: start + value.length } : undefined;
}

/** Masks passwords in URLs, secret parameters, header lines, and secret fields of quoted JSON. */
export function maskText(text: string): string {
  if (!HINT.test(text)) return text;
  let masked = '';
  let copied = 0;
  NAME.lastIndex = 0;
  for (let match = NAME.exec(text); match; match = NAME.exec(text)) {
    const secret = secretAfter(match, text);
    if (!secret) continue;
    masked += text.slice(copied, secret.start) + MASK;
    copied = secret.end;
    NAME.lastIndex = secret.end;
  }
  masked += text.slice(copied);
  return masked.replaceAll(URL_PASSWORD, `$1${MASK}@`).replaceAll(BEARER, `$1${MASK}`);
}

/** Masks a field whose value came from `decode`, and so is plain data of a bounded size, with no cycle. */
export function maskField(name: unknown, value: unknown): unknown {
  // These say only whether there is a secret, as `withCredentials: true` does.
  if (value === undefined || value === null || value === '' || typeof value === 'boolean') return value;
  if (isSecretName(name)) return MASK;
  if (typeof value === 'string') return maskText(value);
  if (typeof value !== 'object' || types.isDate(value) || types.isRegExp(value)) return value;
  if (Buffer.isBuffer(value)) return Buffer.from(maskText(value.toString('latin1')), 'latin1');
  if (types.isTypedArray(value)) return value;
  if (types.isSet(value)) return new Set(Array.from(value, (item) => maskField(undefined, item)));
  if (types.isMap(value)) return new Map(Array.from(value, ([key, item]) => [key, maskField(key, item)]));
  // Headers also come as `[name, value]`, as `[name, value, name, value]` and as `{ name, value }`.
  if (Array.isArray(value))
    return value.map((item, at) => (isSecretHeader(value[at - 1]) ? MASK : maskField('', item)));
  const fields = value as Record<string, unknown>;
  const label = fields.name ?? fields.key;
  for (const key of Object.getOwnPropertyNames(fields))
    fields[key] = maskField(key === 'value' ? label : key, fields[key]);
  return fields;
}

// The `redis` setting. Its type does not name ioredis's, so that an app's compiler need not load those.
import * as check from '../check/index.ts';
import { isRecord } from '../util/is-record.ts';

interface RedisCredentials {
  username?: string;
  password: string;
}

/** Options for ioredis, which every connection to Redis gets. They win over what the URL says. */
export interface RedisSettings {
  /** Asked at each connect, for a password that changes. */
  credentials?: () => RedisCredentials | Promise<RedisCredentials>;
  /** Options for `node:tls`, such as `ca`. */
  tls?: object;
  // `any`, since only that lets a value of ioredis's interface `RedisOptions` be given.
  // oxlint-disable-next-line typescript/no-explicit-any
  [option: string]: any;
}

/** No message shows a value, which may be a password. An option that is `undefined` counts as absent. */
export const redisSettings = check.custom((value): RedisSettings => {
  if (!isRecord(value) || 'duplicate' in value)
    throw new check.BadValue('it must be an object of ioredis options; for a URL or a client, did you mean "storage"?');
  if (value.credentials !== undefined && typeof value.credentials !== 'function')
    throw new check.BadValue('its credentials must be a function that gives { username, password }');
  return Object.fromEntries(Object.entries(value).filter(([, option]) => option !== undefined));
});

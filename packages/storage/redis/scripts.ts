// The Lua sources, in the two forms that Redis runs. Each source is a chunk that returns its entry function.
//
// Through EVAL, Lua builds all of a script's functions anew for every call. As a Redis Function it builds them once, and
// keeps what it has cached, which makes a small exchange about half as costly.
import { createHash } from 'node:crypto';
import { LUA_CONSTANTS } from './layout.ts';
import { LUA } from './lua.generated.ts';

export type ScriptName = keyof typeof LUA;

const sha1 = (text: string): string => createHash('sha1').update(text).digest('hex');

const constants = Object.entries(LUA_CONSTANTS)
  .map(([name, value]) => `local ${name} = ${JSON.stringify(value)}\n`)
  .join('');

const builderOf = (name: ScriptName): string => `function()\n${constants}${LUA[name]}end`;

function scriptOf(name: ScriptName): { source: string; sha: string } {
  const source = `return (${builderOf(name)})()(KEYS, ARGV)`;
  return { source, sha: sha1(source) };
}

export const SCRIPTS = Object.fromEntries(
  Object.keys(LUA).map((name) => [name, scriptOf(name as ScriptName)]),
) as Record<ScriptName, ReturnType<typeof scriptOf>>;

/** Function names are shared by all that use a server, and outlive its data, so they carry the code's hash. */
const library = `job_reactor_${SCRIPTS.exchange.sha.slice(0, 16)}`;

/** The exchange as a library. A full Redis refuses `name`, and allows `nameWhenFull`. */
export const EXCHANGE_FUNCTION = {
  name: library,
  nameWhenFull: `${library}_full`,
  // While a library loads, Lua's own modules are out of reach, so the code is built by the first call.
  source: `#!lua name=${library}
local build, exchange = ${builderOf('exchange')}, nil
local function run(keys, args)
  exchange = exchange or build()
  return exchange(keys, args, true)
end
redis.register_function('${library}', run)
redis.register_function({ function_name = '${library}_full', callback = run, flags = { 'allow-oom' } })`,
};

/** The commands that scripts cannot do without. Those that they can go through `redis.pcall`. */
export const SCRIPT_COMMANDS = [
  ...new Set(
    Array.from(
      Object.values(LUA)
        .join('')
        .matchAll(/\bcall(?:Many)?\('([A-Z]+)'/g),
      ([, name]) => name!,
    ),
  ),
].map((name) => name.toLowerCase());

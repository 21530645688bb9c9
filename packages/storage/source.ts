import { JobReactorError, within } from '../core/index.ts';
import type { Command, Connection, Retention, Shard, ShardReader } from './contract.ts';

const PROBE_TIMEOUT = 5000;
/** A late watch does no harm, and a message is better late than slow every time. */
const MAY_BE_LATE: ReadonlySet<string> = new Set(['watch', 'send']);

/** A shard as a monitor sees it, whether it is in reach or behind a link. */
export interface Source extends ShardReader {
  has(ids: string[]): Promise<boolean[]>;
  command(commands: Command[]): Promise<boolean[]>;
}

export const SOURCE_METHODS = [
  'load',
  'has',
  'scan',
  'steps',
  'needs',
  'mail',
  'overview',
  'history',
  'limitReached',
  'command',
] as const;
export type SourceMethod = (typeof SOURCE_METHODS)[number];

/** All the shards of one storage. */
export interface Store {
  identity: string;
  /** It is an app's backlog, which no node claims from. */
  held?: boolean;
  /** Absent for a storage, node or app that declares none. */
  features?: readonly string[];
  sources: Source[];
}

/** A source whose every method goes through `call`. */
export function sourceOver(call: (method: SourceMethod, args: unknown[]) => Promise<unknown>): Source {
  return Object.fromEntries(
    SOURCE_METHODS.map((method) => [method, (...args: unknown[]) => call(method, args)]),
  ) as unknown as Source;
}

export function invoke(source: Source, method: SourceMethod, args: unknown[]): Promise<unknown> {
  return Reflect.apply(source[method], source, args) as Promise<unknown>;
}

export function sourceOf(shard: ShardReader, command: Source['command']): Source {
  return sourceOver((method, args) => {
    if (method === 'command') return command(args[0] as Command[]);
    if (method === 'has' && !shard.has) return shard.load(args[0] as string[]).then((jobs) => jobs.map(Boolean));
    return invoke(shard as Source, method, args);
  });
}

/** With no node up, nobody else would see a long cascade through. */
async function commandAndSettle(
  shard: Shard,
  commands: Command[],
  retention: Partial<Retention> | undefined,
): Promise<boolean[]> {
  const reply = await shard.exchange({ commands, retention });
  for (let { more } = reply, rounds = 0; more && rounds < 1000; rounds++)
    ({ more } = await shard.exchange({ retention }));
  return reply.answers;
}

export function storeOf(connection: Connection, retention?: Partial<Retention>): Store {
  const sources = connection.shards.map((shard) =>
    sourceOf(shard, async (commands) => {
      // A command that waited out an outage would take effect long after its caller gave up on it. An outage that
      // has just begun is not known as a problem yet, so a read goes first.
      const probes = connection.problem() !== undefined || commands.some(({ type }) => !MAY_BE_LATE.has(type));
      const silent = probes && !(await within(PROBE_TIMEOUT, shard.load(['-'])));
      const problem = connection.problem() ?? (silent ? 'storage does not answer' : undefined);
      if (problem !== undefined) throw new JobReactorError('STORAGE_UNAVAILABLE', problem);
      return commandAndSettle(shard, commands, retention);
    }),
  );
  return { identity: connection.identity, features: connection.features, sources };
}

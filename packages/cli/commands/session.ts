// What every `jr` command starts from: the settings, a connection, and a way to print.
import type { Command } from 'commander';
import { DEFAULT_PORT, formatAddress, isRecord, type Logger, printable, readRedisUrl } from '../../core/index.ts';
import { connectClient } from '../../job-reactor/index.ts';
import { tell } from '../program.ts';
import { type Loaded, loadSettings } from '../settings.ts';
import { toJson } from '../output/json.ts';

type Client = Awaited<ReturnType<typeof connectClient>>;

export interface Session extends Loaded, Pick<Client, 'monitor' | 'enqueue'> {
  json: boolean;
  /** The app or namespace that it is connected to, in words. An empty result names it, as it may be the wrong one. */
  target: string;
  /** Prints `data` under `--json`, and otherwise `lines`, which the caller must have made safe for a terminal. */
  print: (data: unknown, lines: () => string[]) => void;
}

function warn(fields: unknown, message?: string): void {
  // Drops the library's warnings that a job is waiting. They depend on timing, and `jr enqueue` prints its own.
  if (isRecord(fields) && 'job' in fields) return;
  tell(`warning: ${printable(message ?? String(fields))}`);
}

/** The library's default logger writes to stdout, where its lines would mix with the output that a script reads. */
const warningsOnly: Logger = { debug() {}, info() {}, warn, error: warn, child: () => warningsOnly };

/** Leaves out the password of a Redis URL. */
function describeTarget({ config }: Loaded): string {
  const { storage, namespace, distributors, host, port } = config;
  if (storage === 'memory') {
    return `the app at ${formatAddress(distributors?.[0] ?? { host, port: port || DEFAULT_PORT })}`;
  }
  if (typeof storage !== 'string') return `namespace ${namespace}`;
  return `namespace ${namespace} of ${readRedisUrl(storage)!.shown}`;
}

export function settingsOf(command: Command): Promise<Loaded> {
  // Settings come from the top-level flags, and `--auth`. A subcommand's `--name` is a filter, and not the setting.
  return loadSettings({ ...command.parent!.opts(), ...command.parent!.parent?.opts(), auth: command.opts().auth });
}

export async function withSession(
  command: Command,
  work: (session: Session) => Promise<void>,
  given?: Loaded,
): Promise<void> {
  const loaded = given ?? (await settingsOf(command));
  const json = command.optsWithGlobals().json === true;
  const client = await connectClient({ ...loaded.settings, logger: warningsOnly });
  if (client.isUnused) {
    tell(`warning: ${describeTarget(loaded)} was never used by an app or a node; check --namespace and --storage`);
  }
  try {
    await work({
      ...loaded,
      monitor: client.monitor,
      enqueue: (...args) => client.enqueue(...args),
      json,
      target: describeTarget(loaded),
      print: (data, lines) =>
        process.stdout.write((json ? [toJson(data)] : lines()).map((line) => `${line}\n`).join('')),
    });
  } finally {
    await client.close();
  }
}

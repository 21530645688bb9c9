// A node that a supervisor started.
import { formatAddress } from '../../core/index.ts';
import { createLogger } from '../../job-reactor/index.ts';
import type { MetricsSource } from '../metrics/source.ts';
import { toCliError } from '../program.ts';
import { loadSettings } from '../settings.ts';
import { onStopSignal } from '../signals.ts';
import { isMessage, type ToChild, type ToSupervisor } from './messages.ts';
import type { NodeFlags, RunOptions } from './run-options.ts';
import { LocalNode } from './local-node.ts';

function send(message: ToSupervisor): Promise<unknown> {
  return new Promise((sent) => (process.connected ? process.send!(message, sent) : sent(undefined)));
}

async function optionsFor(number: number, flags: NodeFlags, stopping: AbortSignal): Promise<RunOptions> {
  // Each process reads the settings for itself, as they may hold a client or a logger, which cannot be sent.
  const { settings, config, own } = await loadSettings(flags);
  const { listen, name: alias } = config;
  if (listen?.port) settings.listen = formatAddress({ host: listen.host, port: listen.port + number - 1 });
  const log = config.logger ?? createLogger(config.logLevel);
  return { settings, config, own, name: `${alias}.${number}`, alias, log, drain: flags.drain === true, stopping };
}

export async function runSupervised(number: number, flags: NodeFlags): Promise<void> {
  const stopping = new AbortController();
  let source: MetricsSource | undefined;
  // The supervisor asks by message, so a Ctrl-C that reaches the whole process group is still one signal here.
  onStopSignal((signal) => stopping.abort(signal));
  process.on('disconnect', () => stopping.abort('its supervisor has gone'));
  if (!process.connected) stopping.abort('its supervisor has gone');
  process.on('message', async (message: ToChild) => {
    if (!isMessage(message)) return;
    if (message.jr === 'stop') stopping.abort('its supervisor is stopping');
    else await send({ jr: 'answer', id: message.id, value: await source?.[message.question]() });
  });
  await send({ jr: 'listening' });

  try {
    const options = await optionsFor(number, flags, stopping.signal);
    const node = new LocalNode(options);
    if (options.own.metricsPort !== undefined) source = await node.metricsSource();
    await node.run();
  } catch (error) {
    if (!process.connected) throw error;
    // Every member meets the same broken job file, and the supervisor says so once.
    const { message, exitCode } = toCliError(error);
    await send({ jr: 'failed', message, exitCode });
    process.exitCode = exitCode;
  }
}

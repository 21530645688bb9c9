// The child's side of `--processes`: runs one node, and obeys and answers the supervisor over IPC.
import { formatAddress } from '../../core/index.ts';
import { createLogger } from '../../job-reactor/index.ts';
import type { MetricsSource } from '../metrics/source.ts';
import { toCliError } from '../program.ts';
import { loadSettings } from '../settings.ts';
import { onStopSignal } from '../signals.ts';
import { isMessage, onParentGone, sendToParent, type ToChild } from './messages.ts';
import type { NodeFlags, RunOptions } from './run-options.ts';
import { LocalNode } from './local-node.ts';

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
  // A Ctrl-C reaches the whole process group. The supervisor passes it on as a message, and not as a second signal,
  // which would end this process at once.
  onStopSignal((signal) => stopping.abort(signal));
  onParentGone(() => stopping.abort('its supervisor has gone'));
  process.on('message', async (message: ToChild) => {
    if (!isMessage(message)) return;
    if (message.jr === 'stop') return stopping.abort('its supervisor is stopping');
    const value = await source?.[message.question]();
    await sendToParent({ jr: 'answer', id: message.id, value });
  });
  await sendToParent({ jr: 'listening' });

  try {
    const options = await optionsFor(number, flags, stopping.signal);
    const node = new LocalNode(options);
    if (options.own.metricsPort !== undefined) source = await node.metricsSource();
    await node.run();
  } catch (error) {
    if (!process.connected) throw error;
    // The supervisor prints the error, so that a broken job file is reported once and not by every child.
    const { message, exitCode } = toCliError(error);
    await sendToParent({ jr: 'failed', message, exitCode });
    process.exitCode = exitCode;
  }
}

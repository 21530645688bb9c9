#!/usr/bin/env node
// The `jr-node` command. It runs one node in this process, or with `--processes` supervises several in child processes.
import { hostname } from 'node:os';
import { Option } from 'commander';
import { check, invalid, LOG_LEVELS, SETTING_CHECKS } from '../core/index.ts';
import { createLogger } from '../job-reactor/index.ts';
import { preload } from '../node/index.ts';
import { addConnectionFlags, flag, listFlag, numberFlag } from './flags.ts';
import { onParentGone } from './node/messages.ts';
import { runSupervised } from './node/supervised.ts';
import { holdPidFile } from './node/pid-file.ts';
import type { NodeFlags } from './node/run-options.ts';
import { Supervisor } from './node/supervisor.ts';
import { LocalNode } from './node/local-node.ts';
import { reportingFiles } from './node/watch/watched.ts';
import { Watcher } from './node/watch/watcher.ts';
import { createProgram, run } from './program.ts';
import { COMMAND_CHECKS, loadSettings } from './settings.ts';
import { onStopSignal } from './signals.ts';

const MORE_HELP = `
Flags win over JR_* variables (JR_STORAGE, JR_SECRET, JR_METRICS_PORT, …), which
win over the settings file.

SIGTERM or Ctrl-C stops it gracefully: running jobs get the shutdown timeout,
and the rest are handed back. A second signal ends it at once.

Examples:
  jr-node --name worker_1
  jr-node --name worker_1 --storage redis://127.0.0.1:6379/0 --processes 4
  jr-node --storage redis://127.0.0.1:6379/0 --queues mail --drain`;

async function main(flags: NodeFlags): Promise<void> {
  for (const specifier of flags.import ?? []) await preload({ specifier, from: process.cwd() });
  if (flags.member !== undefined) return runSupervised(flags.member, flags);

  const loaded = await loadSettings(flags);
  const { processes, pidFile, metricsPort, metricsHost = '127.0.0.1' } = loaded.own;
  if (metricsPort === undefined && 'metricsHost' in flags) throw invalid('--metrics-host', 'it needs --metrics-port');
  const stopping = new AbortController();
  onStopSignal((signal) => stopping.abort(signal));
  if (flags.watched) onParentGone(() => stopping.abort('--watch is restarting or stopping it'));
  else if (pidFile !== undefined) holdPidFile(pidFile);

  const name = loaded.config.name ?? `${hostname()}-${process.pid}`;
  const log = loaded.config.logger ?? createLogger(loaded.config.logLevel);
  const options = { ...loaded, name, log, drain: flags.drain === true, stopping: stopping.signal };
  if (flags.watch && !flags.watched) return new Watcher(options).run();
  const runner = processes === undefined ? new LocalNode(options) : new Supervisor(options, processes);
  if (metricsPort !== undefined) {
    // This starts before the node, so that a taken port stops the start, and health checks answer while Redis is down.
    const { serveMetrics } = await import('./metrics/server.ts');
    const source = await runner.metricsSource();
    const url = await serveMetrics(source, { host: metricsHost, port: metricsPort });
    log.info({ url: `${url}/metrics` }, 'serving metrics');
  }
  await runner.run();
}

const program = createProgram('jr-node')
  .description('Runs the jobs in the job directory.')
  .addOption(
    flag('--name <name>', 'what jobs and logs call this node (default: host name and pid)', SETTING_CHECKS.name),
  )
  .addOption(flag('--jobs <dir>', 'the job directory (default: reactor_jobs)', check.path))
  .addOption(listFlag('--import <module>', 'load this first, in each process and thread; repeatable', check.path))
  .option('--no-jobs', 'load no job directory; run the jobs that --import or the settings file defines');
addConnectionFlags(program)
  .addOption(
    flag(
      '--listen <host:port>',
      'let apps dial this node; each further process takes the next port',
      SETTING_CHECKS.listen,
    ),
  )
  .addOption(
    numberFlag(
      '--concurrency <n>',
      'the most jobs at once, in each process (default: 100)',
      SETTING_CHECKS.concurrency,
    ),
  )
  .addOption(
    numberFlag('--threads <n>', 'the most threads for deferred jobs (default: one a core)', SETTING_CHECKS.threads),
  )
  .addOption(listFlag('--queues <a,b>', 'work only on these queues', check.text, ','))
  .addOption(numberFlag('--min-priority <n>', 'run no job whose priority number is lower', SETTING_CHECKS.minPriority))
  .addOption(numberFlag('--max-priority <n>', 'run no job whose priority number is higher', SETTING_CHECKS.maxPriority))
  .addOption(
    numberFlag('-n, --processes <n>', 'supervise this many nodes, named NAME.1 and so on', COMMAND_CHECKS.processes),
  )
  .option('--watch', 'restart when a job file, or a file that one imports, changes')
  .option('--drain', 'exit once no job is running or ready')
  .addOption(
    flag('--shutdown-timeout <duration>', 'how long a stop may take (default: 25s)', SETTING_CHECKS.shutdownTimeout),
  )
  .addOption(
    flag('--lease <duration>', 'how long it keeps its jobs if it goes silent (default: 15s)', SETTING_CHECKS.lease),
  )
  .addOption(flag('--pid-file <file>', 'hold the process id in this file while running', COMMAND_CHECKS.pidFile))
  .addOption(
    numberFlag('--metrics-port <n>', 'serve /metrics, /healthz and /readyz on this port', COMMAND_CHECKS.metricsPort),
  )
  .addOption(flag('--metrics-host <host>', 'where to serve them (default: 127.0.0.1)', COMMAND_CHECKS.metricsHost))
  .addOption(flag('--log-level <level>', `${LOG_LEVELS.join(', ')} (default: info)`, SETTING_CHECKS.logLevel))
  .addOption(new Option('--member <n>').argParser(Number).hideHelp())
  .addOption(new Option('--watched').hideHelp())
  .addHelpText('after', MORE_HELP)
  .action((flags: NodeFlags) => reportingFiles(flags, () => main(flags)));

void run(program);

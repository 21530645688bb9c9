import type { Command } from 'commander';
import { check, invalid, isLoopback, printable, show } from '../../core/index.ts';
import { flag, listFlag, numberFlag } from '../flags.ts';
import { serve } from '../serve.ts';
import { COMMAND_CHECKS } from '../settings.ts';
import { onStopSignal } from '../signals.ts';
import { type Session, settingsOf, withSession } from './session.ts';

interface Flags {
  host?: string;
  port?: number;
  basePath?: string;
  readOnly?: boolean;
  redact?: string[];
  allowedHost?: string[];
}

const DEFAULT_HOST = '127.0.0.1';
const DEFAULT_PORT = 7400;

async function serveDashboard(session: Session, flags: Flags): Promise<void> {
  const { host = DEFAULT_HOST, port = DEFAULT_PORT, basePath, readOnly, redact, allowedHost: allowedHosts } = flags;
  const { createDashboard } = await import('../../dashboard/index.ts');
  const auth = session.own.dashboardAuth;
  const dashboard = createDashboard({ monitor: session.monitor, basePath, auth, readOnly, redact, allowedHosts });
  const origin = await serve(dashboard, { host, port }, '--port and --host');
  const url = `${origin}${encodeURI(basePath ?? '').replace(/\/$/, '')}/`;
  const stopped = new Promise((resolve) => onStopSignal(resolve));
  session.print({ url }, () => [`The dashboard for ${printable(session.target)} is at ${url}`]);
  await stopped;
}

export function addDashboard(program: Command): void {
  const { dashboardAuth, metricsPort: portNumber } = COMMAND_CHECKS;
  program
    .command('dashboard')
    .description('serve the web dashboard')
    .addOption(numberFlag('-p, --port <n>', `its port (default: ${DEFAULT_PORT})`, portNumber))
    .addOption(
      flag('--host <host>', `where it listens; beyond loopback it needs --auth (default: ${DEFAULT_HOST})`, check.text),
    )
    .addOption(flag('--auth <user:password>', 'ask for this login; better given as JR_DASHBOARD_AUTH', dashboardAuth))
    .option('--read-only', 'refuse every action')
    .addOption(listFlag('--redact <fields>', 'hide the values of these fields, as in password,token', check.text, ','))
    .option('--base-path <path>', 'serve it under this path, behind a proxy')
    .addOption(listFlag('--allowed-host <name>', 'a host name to answer to; may be repeated', check.text, ','))
    .action(async (flags: Flags, command: Command) => {
      const loaded = await settingsOf(command);
      if (!isLoopback(flags.host ?? DEFAULT_HOST) && !loaded.own.dashboardAuth) {
        const advice = 'set JR_DASHBOARD_AUTH or --auth to "user:password"';
        throw invalid('--host', `${show(flags.host)} is not loopback, so others could read and delete jobs; ${advice}`);
      }
      await withSession(command, (session) => serveDashboard(session, flags), loaded);
    });
}

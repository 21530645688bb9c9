import type { Command } from 'commander';
import { formatDuration } from '../../core/index.ts';
import type { NodeInfo } from '../../monitor/index.ts';
import { type Cell, table } from '../output/table.ts';
import { relativeTime } from '../output/format.ts';
import { tell } from '../program.ts';
import { withSession } from './session.ts';

const HEADER = ['NAME', 'HOST', 'PID', 'RUNNING', 'SLOTS', 'UP', 'SEEN', 'LISTENS', 'QUEUES', 'JOBS'];

function row(node: NodeInfo): Cell[] {
  const { name, host, pid, running, concurrency, startedAt, seenAt, address, queues, jobs } = node;
  const up = formatDuration(Math.max(Date.now() - startedAt.getTime(), 0));
  const work = [queues?.join(',') ?? '(all)', jobs.join(',')];
  return [name, host, String(pid), running, concurrency, up, relativeTime(seenAt), address, ...work];
}

export function addNodes(program: Command): void {
  program
    .command('nodes')
    .description('list the nodes and their load')
    .action((_flags: unknown, command: Command) =>
      withSession(command, async ({ monitor, json, print, target }) => {
        const nodes = await monitor.nodes();
        if (nodes.length === 0 && !json) tell(`No node is running for ${target}. Start one with \`npx jr-node\`.`);
        else print(nodes, () => table(HEADER, nodes.map(row), { spare: ['PID', 'HOST', 'SEEN', 'LISTENS', 'UP'] }));
      }),
    );
}

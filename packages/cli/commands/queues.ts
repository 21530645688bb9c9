import type { Command } from 'commander';
import { check, nearest } from '../../core/index.ts';
import { table } from '../output/table.ts';
import { quote } from '../output/format.ts';
import { tell } from '../program.ts';
import { type Session, withSession } from './session.ts';
import { STATE_HEADERS, stateCells } from './stats.ts';

async function list({ monitor, json, print, target }: Session): Promise<void> {
  const queues = await monitor.queues();
  if (queues.length === 0 && !json) return tell(`No queue has jobs in ${target}.`);
  const rows = queues.map(({ name, paused, counts }) => [name, paused ? 'paused' : 'active', ...stateCells(counts)]);
  print(queues, () => table(['QUEUE', 'STATUS', ...STATE_HEADERS], rows));
}

async function setPaused({ monitor, print }: Session, name: string, paused: boolean): Promise<void> {
  // An empty queue may be paused ahead of its jobs, so an unknown name is no error. It is often a typo, though.
  const known = (await monitor.queues()).map((queue) => queue.name);
  if (!known.includes(name)) {
    const guess = nearest(name, known);
    tell(`warning: the queue ${quote(name)} has no jobs${guess ? `; did you mean ${quote(guess)}?` : ''}`);
  }
  const changed = await (paused ? monitor.pauseQueue(name) : monitor.resumeQueue(name));
  const ifChanged = paused ? 'is paused; its running jobs will finish' : 'is active again';
  const ifUnchanged = paused ? 'was paused already' : 'was not paused';
  print({ name, paused, changed }, () => [`The queue ${quote(name)} ${changed ? ifChanged : ifUnchanged}.`]);
}

export function addQueues(program: Command): void {
  const queues = program
    .command('queues')
    .description('list the queues, or pause or resume one')
    .action((_flags: unknown, command: Command) => withSession(command, list));
  for (const [verb, summary] of [
    ['pause', "start none of a queue's jobs, on any node"],
    ['resume', 'let a paused queue go on'],
  ] as const) {
    queues
      .command(verb)
      .description(summary)
      .argument('<queue>', "the queue's name", (text) => check.text(text, 'queue'))
      .action((name: string, _flags: unknown, command: Command) =>
        withSession(command, (session) => setPaused(session, name, verb === 'pause')),
      );
  }
}

import type { Command } from 'commander';
import type { ScheduleInfo } from '../../monitor/index.ts';
import { type Cell, shorten, table } from '../output/table.ts';
import { errorLine, quote, timestamp, recurrence } from '../output/format.ts';
import { CliError, tell } from '../program.ts';
import { type Session, withSession } from './session.ts';

const HEADER = ['ID', 'NAME', 'REPEATS', 'STATE', 'NEXT RUN', 'LAST ERROR'];

function row(job: ScheduleInfo): Cell[] {
  const nextRun = job.paused ? 'paused' : timestamp(job.nextRunAt);
  return [job.id, job.name, recurrence(job), job.state, nextRun, shorten(errorLine(job) ?? '-', 200)];
}

async function setPaused({ monitor, print }: Session, id: string, paused: boolean): Promise<void> {
  const changed = await (paused ? monitor.pauseSchedule(id) : monitor.resumeSchedule(id));
  if (!changed && !(await monitor.schedules()).some((schedule) => schedule.id === id))
    throw new CliError(`no schedule has the id ${quote(id)}; \`jr schedules\` lists them`);
  const ifChanged = paused ? 'is paused; a run that has begun will finish' : 'goes on at its next slot';
  const ifUnchanged = paused ? 'was paused already' : 'was not paused';
  print({ id, paused, changed }, () => [`The schedule ${quote(id)} ${changed ? ifChanged : ifUnchanged}.`]);
}

export function addSchedules(program: Command): void {
  const list = program
    .command('schedules')
    .description('list the recurring jobs and their next runs, or pause or resume one')
    .action((_flags: unknown, command: Command) =>
      withSession(command, async ({ monitor, json, print, target }) => {
        const schedules = await monitor.schedules();
        if (schedules.length === 0 && !json) tell(`No recurring jobs in ${target}.`);
        else print(schedules, () => table(HEADER, schedules.map(row), { spare: ['STATE', 'NAME'] }));
      }),
    );
  for (const [verb, summary] of [
    ['pause', "skip a schedule's slots"],
    ['resume', 'let a paused schedule go on'],
  ] as const) {
    list
      .command(verb)
      .description(summary)
      .argument('<id>', "the schedule's id")
      .action((id: string, _flags: unknown, command: Command) =>
        withSession(command, (session) => setPaused(session, id, verb === 'pause')),
      );
  }
}

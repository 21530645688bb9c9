import type { Command } from 'commander';
import type { ScheduleInfo } from '../../monitor/index.ts';
import { type Cell, shorten, table } from '../output/table.ts';
import { errorLine, timestamp, recurrence } from '../output/format.ts';
import { tell } from '../program.ts';
import { withSession } from './session.ts';

const HEADER = ['ID', 'NAME', 'REPEATS', 'STATE', 'NEXT RUN', 'LAST ERROR'];

function row(job: ScheduleInfo): Cell[] {
  return [job.id, job.name, recurrence(job), job.state, timestamp(job.nextRunAt), shorten(errorLine(job) ?? '-', 200)];
}

export function addSchedules(program: Command): void {
  program
    .command('schedules')
    .description('list the recurring jobs and their next runs')
    .action((_flags: unknown, command: Command) =>
      withSession(command, async ({ monitor, json, print, target }) => {
        const schedules = await monitor.schedules();
        if (schedules.length === 0 && !json) tell(`No recurring jobs in ${target}.`);
        else print(schedules, () => table(HEADER, schedules.map(row), { spare: ['STATE', 'NAME'] }));
      }),
    );
}

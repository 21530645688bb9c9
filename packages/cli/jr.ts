#!/usr/bin/env node
// The `jr` command, which inspects and repairs jobs. Its subcommands are in commands/.
import { addActions } from './commands/actions.ts';
import { addDashboard } from './commands/dashboard.ts';
import { addEnqueue } from './commands/enqueue.ts';
import { addList } from './commands/list.ts';
import { addNodes } from './commands/nodes.ts';
import { addQueues } from './commands/queues.ts';
import { addSchedules } from './commands/schedules.ts';
import { addSend } from './commands/send.ts';
import { addShow } from './commands/show.ts';
import { addStats } from './commands/stats.ts';
import { addSteering } from './commands/steering.ts';
import { addConnectionFlags } from './flags.ts';
import { createProgram, run } from './program.ts';

const MORE_HELP = `
It reads Redis directly. With memory storage it asks the running app, at
--distributor. Flags win over JR_* variables, which win over the settings file.

Exit codes: 0 done; 1 not done, or not for every id; 2 a bad flag or setting.

Examples:
  jr stats --watch
  jr list failed --search timeout
  jr retry --name send_mail
  jr queues pause mail`;

const program = createProgram('jr').description('Inspects and repairs jobs.').addHelpText('after', MORE_HELP);
addConnectionFlags(program).option('--json', 'print JSON, for scripts');
addStats(program);
addList(program);
addShow(program);
addEnqueue(program);
addSend(program);
addActions(program);
addQueues(program);
addSteering(program);
addNodes(program);
addSchedules(program);
addDashboard(program);

void run(program);

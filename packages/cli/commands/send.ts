import type { Command } from 'commander';
import { printable } from '../../core/index.ts';
import { readJsonArgument } from '../json-input.ts';
import { quote } from '../output/format.ts';
import { CliError } from '../program.ts';
import { withSession } from './session.ts';
import { noSuchJob } from './show.ts';

interface Flags {
  key?: string;
  valueFile?: string;
}

export function addSend(program: Command): void {
  program
    .command('send')
    .description('send a message to a job, for its ctx.waitFor')
    .argument('<id>')
    .argument('<label>')
    .argument('[json]', "the message's value; default null")
    .option('--value-file <file>', 'read the value from a JSON file; - is standard input')
    .option('--key <key>', 'a second message with this key adds nothing')
    .action((id: string, label: string, json: string | undefined, { key, valueFile }: Flags, command: Command) =>
      withSession(command, async ({ monitor, config, print }) => {
        const value = await readJsonArgument('value', json, valueFile, config.maxPayloadBytes);
        if (await monitor.send(id, label, value, { key }))
          return print({ id, label, sent: true }, () => [`Sent ${printable(label)} to ${printable(id)}`]);
        const job = await monitor.load(id);
        throw new CliError(job ? `job ${quote(id)} is ${job.state}; only an unfinished job takes one` : noSuchJob(id));
      }),
    );
}

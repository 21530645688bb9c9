import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { job, jobCallback, jobErrback } from 'job-reactor';

// A chain: the job, then each callback in order, all on one args object.
job('inspect', { backoff: '500ms' }, async (args, ctx) => {
  args.text = await readFile(args.file, 'utf8');
  args.node = ctx.node;
});

jobCallback('inspect', 'count words', (args) => {
  args.words = args.text.match(/\S+/g)?.length ?? 0;
});

jobCallback('inspect', 'hash', (args) => {
  args.sha256 = createHash('sha256').update(args.text).digest('hex');
  delete args.text;
});

// If any of them throws, the errbacks run, and the job is tried again.
jobErrback('inspect', (args, ctx) => {
  ctx.progress(`attempt ${ctx.attempt} on ${ctx.node} failed with ${args.error.message.split(',')[0]}`);
});

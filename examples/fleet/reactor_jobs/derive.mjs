import { pbkdf2 } from 'node:crypto';
import { promisify } from 'node:util';
import { job } from 'job-reactor';

job('derive', async ({ phrase }, ctx) => {
  const key = await promisify(pbkdf2)(phrase, 'example', 20_000, 16, 'sha256');
  return { phrase, key, node: ctx.node };
});

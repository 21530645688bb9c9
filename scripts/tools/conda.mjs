// `node scripts/tools/conda.mjs redis|valkey` prints the path of that server as conda-forge builds it, which is newer
// than most systems' own. The tests use it when `TEST_REDIS_SERVER` holds that path.
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cached, onPath, run } from './system.mjs';

/** @param {string} name `redis` or `valkey`. */
export function findCondaServer(name) {
  const server = `${name}-server`;
  const directory = cached(`conda-${name}`, (staging) => {
    if (!onPath('micromamba')) throw new Error(`${server} is fetched with micromamba, which is not on PATH`);
    run('micromamba', ['create', '-y', '-p', join(staging, 'env'), '--override-channels', '-c', 'conda-forge', server]);
  });
  return join(directory, 'env/bin', server);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(findCondaServer(process.argv[2]));

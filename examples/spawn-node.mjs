import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const JR_NODE = fileURLToPath(new URL('../dist/cli/jr-node.js', import.meta.url));

/** Does what `npx jr-node …flags` in another terminal would, and returns a function that stops it. */
export function spawnNode(directory, flags) {
  const child = spawn(process.execPath, [JR_NODE, ...flags], { cwd: directory, stdio: 'inherit' });
  const closed = once(child, 'close');
  // Without its node, an example would wait for ever.
  const giveUp = (code) => process.exit(code || 1);
  child.on('close', giveUp);
  process.on('exit', () => child.kill());

  return async function stop() {
    child.off('close', giveUp).kill();
    await closed;
  };
}

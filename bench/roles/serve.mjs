// The IPC server in each role's process, and the commands that both roles have. `Role` in harness/child.mjs calls it.
import { writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { setImmediate } from 'node:timers/promises';

/** @typedef {typeof commonCommands} CommonCommands */
/** @typedef {{ id: number, value?: unknown, error?: string }} Reply */

/** @type {Session} */
let session;

const commonCommands = {
  cpu() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },

  /** What is still reachable, with buffers, and the most that has been resident; in megabytes. */
  async memory() {
    const { gc } = globalThis;
    if (!gc) throw new Error('this process needs --expose-gc');
    gc();
    // Buffers are freed after the collection that finds them dead.
    await setImmediate();
    gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return { heap: (heapUsed + arrayBuffers) / 1e6, peak: (process.resourceUsage().maxRSS * 1024) / 1e6 };
  },

  async startProfile() {
    session = new Session();
    session.connect();
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
  },

  /** @param {{ file: string }} input */
  async writeProfile({ file }) {
    writeFileSync(file, JSON.stringify((await session.post('Profiler.stop')).profile));
    session.disconnect();
  },
};

/**
 * Answers the harness's calls.
 * @param {Record<string, (input: never) => unknown>} commands
 */
export function serve(commands) {
  /** @type {Record<string, (input: never) => unknown>} */
  const all = { ...commonCommands, ...commands };
  process.on('disconnect', () => process.exit());
  process.on('message', async (message) => {
    const { id, command, input } = /** @type {{ id: number, command: string, input: never }} */ (message);
    try {
      const value = await all[command](input);
      process.send?.({ id, value });
    } catch (error) {
      process.send?.({ id, error: (error instanceof Error && error.stack) || String(error) });
    }
  });
}

import { writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { setImmediate } from 'node:timers/promises';

let session;

const commonCommands = {
  cpu() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },

  /** What is still reachable, with buffers, and the most that has been resident; in megabytes. */
  async memory() {
    globalThis.gc();
    // Buffers are freed after the collection that finds them dead.
    await setImmediate();
    globalThis.gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return { heap: (heapUsed + arrayBuffers) / 1e6, peak: (process.resourceUsage().maxRSS * 1024) / 1e6 };
  },

  async startProfile() {
    session = new Session();
    session.connect();
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
  },

  async writeProfile({ file }) {
    writeFileSync(file, JSON.stringify((await session.post('Profiler.stop')).profile));
    session.disconnect();
  },
};

/** Answers the harness's calls. */
export function serve(commands) {
  const all = { ...commonCommands, ...commands };
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ id, command, input }) => {
    try {
      process.send({ id, value: await all[command](input) });
    } catch (error) {
      process.send({ id, error: error?.stack ?? String(error) });
    }
  });
}

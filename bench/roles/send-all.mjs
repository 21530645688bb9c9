/** @import { Range } from '../types.ts' */

/**
 * Calls `send` for every `step`th number of the range, with `inFlight` calls unanswered at a time.
 * @param {Range & { inFlight: number, step?: number }} options
 * @param {(index: number) => Promise<unknown>} send
 */
export async function sendAll({ from, count, inFlight, step = 1 }, send) {
  let next = from;
  const loop = async () => {
    while (next < from + count) {
      const index = next;
      next += step;
      await send(index);
    }
  };
  await Promise.all(Array.from({ length: inFlight }, loop));
}

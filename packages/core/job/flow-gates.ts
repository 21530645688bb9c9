// A flow's `needs`, compiled to counters, so that ending a job touches only the gates that it feeds.
import { JobReactorError } from '../errors.ts';
import type { FlowLinks, Gate, NewJob } from './record.ts';

export type Need = string | { any: boolean; of: Need[] };

/** Gives each job its `links`. `needs` holds ids of jobs in `jobs`. */
export function linkFlow(jobs: NewJob[], needs: Map<string, Need>): void {
  const links = new Map<string, FlowLinks>();
  for (const job of jobs) {
    if (links.has(job.id)) throw new JobReactorError('INVALID_FLOW', `two jobs in the flow have the id "${job.id}"`);
    links.set(job.id, (job.links = { needs: [], gates: [], feeds: [], dependents: 0 }));
  }
  for (const [id, need] of needs) {
    const own = links.get(id)!;
    own.needs = [...new Set(leaves(need))];
    for (const prerequisite of own.needs) links.get(prerequisite)!.dependents++;

    const addGate = (gate: Exclude<Need, string>, parent: number): void => {
      const open = gate.of.filter((part) => !isMet(part));
      const index = own.gates.push(gate.any ? [1, open.length - 1, parent] : [open.length, 0, parent]) - 1;
      for (const part of open) {
        if (typeof part === 'string') links.get(part)!.feeds.push([id, index]);
        else addGate(part, index);
      }
    };
    if (!isMet(need)) addGate(typeof need === 'string' ? { any: false, of: [need] } : need, -1);
  }
}

function leaves(need: Need): string[] {
  return typeof need === 'string' ? [need] : need.of.flatMap(leaves);
}

/** An empty `allOf` is met at once, and so may be whatever contains it. */
function isMet(need: Need): boolean {
  return typeof need !== 'string' && (need.any ? need.of.some(isMet) : need.of.every(isMet));
}

/**
 * Counts one input of a gate, and passes a decision up. Returns true once gate 0 opens, false once it never can, and
 * undefined until then. `changed` hears of each gate that was counted.
 */
export function feedGate(
  gates: Gate[],
  index: number,
  success: boolean,
  changed: (index: number) => void,
): boolean | undefined {
  for (let at = index; at >= 0;) {
    const gate = gates[at];
    if (!gate || gate[0] === 0 || gate[1] < 0) return undefined;
    const decided = success ? --gate[0] === 0 : --gate[1] < 0;
    changed(at);
    if (!decided) return undefined;
    at = gate[2];
  }
  return success;
}

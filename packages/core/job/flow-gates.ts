// A flow's `needs`, compiled to counters called **gates**, so that the end of a job touches only the gates that it
// feeds.
//
// `allOf(a, anyOf(b, c))` becomes two. Gate 0 needs two successes and can bear no failure; `a` and gate 1 feed it.
// Gate 1 needs one success and can bear one failure; `b` and `c` feed it.
import { JobReactorError } from '../errors.ts';
import type { FlowLinks, Gate, NewJob } from './record.ts';

/** The id of a prerequisite, or an `anyOf` or `allOf` of further needs. */
export type Need = string | NeedGroup;
type NeedGroup = { any: boolean; of: Need[] };

// Indexes into a `Gate`.
const NEEDED = 0;
const SPARE = 1;
const PARENT = 2;
const NO_PARENT = -1;

/** Sets each job's `links`. `needs` has what each job needs by its id, and names only jobs in `jobs`. */
export function linkFlow(jobs: NewJob[], needs: Map<string, Need>): void {
  const linksById = new Map<string, FlowLinks>();
  for (const job of jobs) {
    if (linksById.has(job.id)) {
      throw new JobReactorError('INVALID_FLOW', `two jobs in the flow have the id "${job.id}"`);
    }
    job.links = { needs: [], gates: [], feeds: [], dependents: 0 };
    linksById.set(job.id, job.links);
  }
  for (const [id, need] of needs) {
    const links = linksById.get(id)!;
    links.needs = [...new Set(idsIn(need))];
    for (const prerequisite of links.needs) linksById.get(prerequisite)!.dependents++;
    if (isMet(need)) continue;
    addGate(linksById, id, typeof need === 'string' ? { any: false, of: [need] } : need, NO_PARENT);
  }
}

/** Gives the job `id` a gate for this group, and further ones for the groups within it. */
function addGate(linksById: Map<string, FlowLinks>, id: string, group: NeedGroup, parent: number): void {
  const { gates } = linksById.get(id)!;
  const inputs = group.of.filter((need) => !isMet(need));
  const needed = group.any ? 1 : inputs.length;
  const index = gates.length;
  gates.push([needed, inputs.length - needed, parent]);
  for (const input of inputs) {
    if (typeof input === 'string') linksById.get(input)!.feeds.push([id, index]);
    else addGate(linksById, id, input, index);
  }
}

function idsIn(need: Need): string[] {
  return typeof need === 'string' ? [need] : need.of.flatMap(idsIn);
}

/** An empty `allOf` is met at once, and so may be whatever contains it. */
function isMet(need: Need): boolean {
  return typeof need !== 'string' && (need.any ? need.of.some(isMet) : need.of.every(isMet));
}

function isDecided(gate: Gate): boolean {
  return gate[NEEDED] === 0 || gate[SPARE] < 0;
}

/**
 * Counts a prerequisite's end at gate `index`. If that decides the gate, the decision counts at its parent, and so on.
 * Returns true if the job can now start, false if it now never can, and else undefined. `changed` is called for each
 * gate that was changed.
 */
export function feedGate(
  gates: Gate[],
  index: number,
  success: boolean,
  changed: (index: number) => void,
): boolean | undefined {
  let at = index;
  while (at >= 0) {
    const gate = gates[at];
    if (!gate || isDecided(gate)) return undefined;
    gate[success ? NEEDED : SPARE]--;
    changed(at);
    if (!isDecided(gate)) return undefined;
    at = gate[PARENT];
  }
  return success;
}

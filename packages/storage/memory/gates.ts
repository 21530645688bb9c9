import type { Db } from './db.ts';
import type { Job } from './job.ts';

/**
 * Counts an input at one of a job's gates, or with `by` -1 takes it back. Returns whether that decided its outermost
 * gate, or undid the decision. A gate that is decided goes on counting, so that any input can be taken back.
 */
export function countAtGate(db: Db, job: Job, index: number, success: boolean, by: 1 | -1): boolean {
  for (let at = index; at >= 0;) {
    const gate = job.links!.gates[at];
    if (!gate) return false;
    const wasDecided = gate[0] <= 0 || gate[1] < 0;
    gate[success ? 0 : 1] -= by;
    db.observer?.gate(job, at);
    if (wasDecided === (gate[0] <= 0 || gate[1] < 0)) return false;
    at = gate[2];
  }
  return true;
}

/** The dependents that still wait at a gate which this job feeds. Those that have ended count on, in case of a retry. */
export function* gatesFedBy(db: Db, job: Job): Generator<{ dependent: Job; gate: number }> {
  for (const [id, gate] of job.links?.feeds ?? []) {
    const dependent = db.jobs.get(id);
    if (dependent?.status.gated && dependent.spec.flow === job.spec.flow) yield { dependent, gate };
  }
}

export const countsAsDone = (cause: string, { spec }: Job): boolean =>
  cause === 'completed' || (cause === 'failed' && spec.runOnFailure === true);

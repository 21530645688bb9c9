import { Abilities, JobReactorError, type NewJob, type NodeProfile, show, withVerdict } from '../core/index.ts';

/** A memory node keeps a job's children, so one that it may not run would wait for ever, and its parent with it. */
export function checkRunnableHere(profile: NodeProfile, children: NewJob[]): void {
  const abilities = new Abilities(profile);
  const spec = children.find((child) => !abilities.mayRun(child.spec))?.spec;
  if (!spec) return;
  const why = abilities.defines(spec.name) ? 'its node, queue or priority rules that out' : 'it is not defined there';
  const message = `the child ${show(spec.name)} cannot run on ${show(profile.name)}: ${why}. On memory storage a child stays on its parent's node; use ctx.enqueue, or Redis`;
  throw withVerdict(new JobReactorError('UNSUPPORTED', message), { type: 'fatal' });
}

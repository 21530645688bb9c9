// Calls the `hooks` of a job's definition. A hook never changes how its job ends, so its errors are only logged.
import { guarded, loggable } from '../../core/index.ts';
import type { AnyArgs, Hooks } from '../types.ts';
import type { Run } from './run.ts';
import type { EndReport } from './success.ts';

export async function callHook(run: Run, name: keyof Hooks, args: AnyArgs, error?: Error): Promise<void> {
  // `after` undoes what `before` did, so it runs even once the job has been cancelled or taken away.
  if (run.ended && name !== 'after') return;
  try {
    await run.definition?.hooks?.[name]?.(args, run.ctx, error!);
  } catch (thrown) {
    run.ctx.log.error(loggable(thrown), `the ${name} hook threw`);
  }
}

/** Adds the children of the `success` and `after` hooks to the report. If one could never run, all are left out. */
export function addHookSpawns({ ctx, services, state }: Run, report: EndReport): void {
  const { spawns } = state;
  if (!spawns) return;
  guarded(ctx.log, 'a spawn in a hook', () => {
    services.checkSpawns?.(spawns);
    report.spawns = [...(report.spawns ?? []), ...spawns];
  });
}

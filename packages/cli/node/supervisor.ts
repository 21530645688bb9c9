// `--processes`: keeps that many nodes running, each in a process of its own.
import { setTimeout as sleep } from 'node:timers/promises';
import { formatDuration, invalid, MINUTE, SECOND, systemClock } from '../../core/index.ts';
import type { Probe } from '../metrics/probe.ts';
import { Failure } from '../program.ts';
import { aborted } from '../signals.ts';
import { Child } from './child.ts';
import { KILL_MS, type Plan } from './plan.ts';

const FIRST_DELAY = 250;
const MAX_DELAY = 30 * SECOND;
/** A process that lived this long was not in a crash loop, so its delay starts over. */
const STEADY = MINUTE;

export interface Member {
  number: number;
  name: string;
  restarts: number;
  child?: Child;
}

export class Supervisor {
  readonly #plan: Plan;
  readonly #members: Member[];
  /** Aborted by a signal, or by a member that cannot start. */
  readonly #ending = new AbortController();
  #failure: Failure | undefined;

  constructor(plan: Plan, processes: number) {
    const port = plan.config.listen?.port ?? 0;
    if (port + processes - 1 > 65_535) throw invalid('listen', `${processes} ports from ${port} on go past 65535`);
    this.#plan = plan;
    this.#members = Array.from({ length: processes }, (_, index) => {
      return { number: index + 1, name: `${plan.name}.${index + 1}`, restarts: 0 };
    });
  }

  async probe(): Promise<Probe> {
    const { probeMembers } = await import('../metrics/member-probe.ts');
    return probeMembers(this.#members);
  }

  /** Resolves once every member has stopped or drained. Rejects if one could not start, or had to be killed. */
  async run(): Promise<void> {
    const { name, log, stopping } = this.#plan;
    // A second signal ends this process at once, and its members with it.
    process.on('exit', () => this.#members.forEach(({ child }) => child?.kill()));
    void aborted(stopping).then(() => this.#end());
    if (stopping.aborted) return;
    log.info({ node: name, processes: this.#members.length }, 'supervisor started');
    await Promise.all(this.#members.map((member) => this.#keepRunning(member)));
    if (this.#failure) throw this.#failure;
    log.info({ node: name }, 'supervisor stopped');
  }

  async #keepRunning(member: Member): Promise<void> {
    const { name, log, drain } = this.#plan;
    const ending = this.#ending.signal;
    for (let delay = FIRST_DELAY; !ending.aborted; delay = Math.min(delay * 2, MAX_DELAY)) {
      const startedAt = performance.now();
      member.child = new Child(name, member.number);
      const { code, signal, failure } = await member.child.ended;
      member.child = undefined;

      // After a restart the cause may pass: its old name not yet released, or a deploy that is half copied.
      if (failure && member.restarts === 0) return this.#end(failure);
      if (ending.aborted && signal === 'SIGKILL') return this.#end(new Failure(`${member.name} had to be killed`));
      if (ending.aborted || (drain && code === 0)) return;

      if (performance.now() - startedAt > STEADY) delay = FIRST_DELAY;
      const cause = failure?.message ?? signal ?? `exit code ${code}`;
      log.warn({ node: member.name, cause, delayMs: delay }, `process ended; restarting in ${formatDuration(delay)}`);
      await sleep(delay, undefined, { signal: ending }).catch(() => {});
      member.restarts++;
    }
  }

  #end(failure?: Failure): void {
    this.#failure ??= failure;
    if (this.#ending.signal.aborted) return;
    this.#ending.abort();
    for (const { child } of this.#members) child?.stop();
    // A member whose event loop is blocked never hears the request.
    systemClock.after(this.#plan.config.shutdownTimeout + KILL_MS, () => {
      for (const { child } of this.#members) child?.kill();
    });
  }
}

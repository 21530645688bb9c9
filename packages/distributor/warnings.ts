import { type Logger, nearest, type NodeProfile, show } from '../core/index.ts';

const MAX_NAMES = 10_000;

/** Says once, for each job name, if no node is there to run it. */
export class Warnings {
  readonly #log: Logger;
  readonly #profiles: () => Promise<NodeProfile[]>;
  readonly #noted = new Set<string>();
  #unchecked: string[] = [];

  constructor(log: Logger, profiles: () => Promise<NodeProfile[]>) {
    this.#log = log;
    this.#profiles = profiles;
  }

  note(name: string): void {
    if (this.#noted.has(name) || this.#noted.size >= MAX_NAMES) return;
    this.#noted.add(name);
    this.#unchecked.push(name);
  }

  /** `advice` says how to start a node that would link to this app. */
  async check(advice: string): Promise<void> {
    if (this.#unchecked.length === 0) return;
    const names = this.#unchecked;
    this.#unchecked = [];
    const profiles = await this.#profiles().catch(() => undefined);
    if (!profiles) return void (this.#unchecked = [...names, ...this.#unchecked]);
    const defined = new Set(profiles.flatMap(({ jobs }) => jobs.map(({ name }) => name)));
    for (const job of names.filter((name) => !defined.has(name))) {
      const guess = nearest(job, defined);
      const hint = guess ? `; did you mean ${show(guess)}?` : '';
      if (profiles.length === 0)
        this.#log.warn({ job }, `the job ${show(job)} waits, since no node is running; ${advice}`);
      else
        this.#log.warn({ job }, `no connected node defines the job ${show(job)}, so it waits for one that does${hint}`);
    }
  }
}

import { type Abilities, answersTo, type JobSpec, type Logger, nearest, show } from '../../core/index.ts';

const MAX_KINDS = 10_000;

/** A node that is up. A foreign one has another storage than the app's, and gets only the jobs that name it. */
export interface KnownNode {
  abilities: Abilities;
  foreign: boolean;
}

/** Says once, for each job name and queue, if no node is there to run it. */
export class MissingNodeWarnings {
  readonly #log: Logger;
  readonly #knownNodes: () => Promise<KnownNode[]>;
  readonly #noted = new Set<string>();
  readonly #said = new Set<string>();
  #unchecked: JobSpec[] = [];

  constructor(log: Logger, knownNodes: () => Promise<KnownNode[]>) {
    this.#log = log;
    this.#knownNodes = knownNodes;
  }

  note(spec: JobSpec): void {
    const { name, queue, node, strictNode } = spec;
    const kind = queue === 'default' && !strictNode ? name : `${name}\n${queue}\n${strictNode ? node : ''}`;
    if (this.#noted.has(kind) || this.#noted.size >= MAX_KINDS) return;
    this.#noted.add(kind);
    this.#unchecked.push(spec);
  }

  /** `advice` says how to start a node that would link to this app. */
  check(advice: string): Promise<void> {
    return this.#review((spec, nodes) =>
      nodes.length === 0
        ? `the job ${show(spec.name)} waits, since no node is running; ${advice}`
        : whyWaiting(spec, nodes),
    );
  }

  /** For a script that stops before the first check. Its own nodes have stopped by now, so a missing node says little. */
  checkSpelling(): Promise<void> {
    return this.#review((spec, nodes) => {
      const guess = nearest(spec.name, namesOf(nodes));
      return guess === undefined || nodes.some(({ abilities }) => abilities.defines(spec.name))
        ? undefined
        : whyWaiting(spec, nodes);
    });
  }

  async #review(judge: (spec: JobSpec, nodes: KnownNode[]) => string | undefined): Promise<void> {
    if (this.#unchecked.length === 0) return;
    const specs = this.#unchecked;
    this.#unchecked = [];
    const nodes = await this.#knownNodes().catch(() => undefined);
    if (!nodes) return void (this.#unchecked = [...specs, ...this.#unchecked]);
    for (const spec of specs) {
      const warning = judge(spec, nodes);
      if (warning && this.#said.size < this.#said.add(warning).size) this.#log.warn({ job: spec.name }, warning);
    }
  }
}

function namesOf(nodes: KnownNode[]): Set<string> {
  return new Set(nodes.flatMap(({ abilities }) => abilities.profile.jobs.map(({ name }) => name)));
}

function whyWaiting(spec: JobSpec, nodes: KnownNode[]): string | undefined {
  const job = `the job ${show(spec.name)}`;
  const defining = nodes.filter(({ abilities }) => abilities.defines(spec.name));
  if (defining.length === 0) {
    const names = namesOf(nodes);
    const guess = nearest(spec.name, names);
    const hint = guess ? `; did you mean ${show(guess)}?` : '';
    const empty = names.size === 0 ? '; the nodes define no job at all, so check their folder or jobDirectory' : '';
    return `no connected node defines ${job}, so it waits for one that does${hint}${empty}`;
  }
  const named = ({ abilities }: KnownNode): boolean => answersTo(abilities.profile, spec.node);
  if (spec.strictNode && !defining.some(named))
    return `${job} waits for the node ${show(spec.node)}, which is not running or does not define it`;
  const reached = defining.filter((node) => !node.foreign || named(node));
  if (reached.length === 0)
    return `${job} waits, since the node ${show(defining[0]!.abilities.profile.name)} is not on this app's storage; give both the same storage and namespace`;
  if (reached.some(({ abilities }) => abilities.mayRun(spec))) return undefined;
  return `${job} waits, since no node that defines it takes the queue ${show(spec.queue)} at priority ${spec.priority}${spec.notNode ? ', other than those in notNode' : ''}; check --queues and the priority range of the nodes`;
}

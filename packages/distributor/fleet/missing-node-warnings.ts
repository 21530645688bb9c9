// Logs a warning when a job is enqueued that no node can run, and says why: no node is up, the name is misspelt,
// no node takes the queue, and so on. Each kind of job is checked once.
import {
  NodeCapabilities,
  answersTo,
  type Config,
  DEFAULT_PORT,
  formatAddress,
  type JobSpec,
  type Logger,
  nearest,
  show,
} from '../../core/index.ts';
import type { Discovery } from './discovery.ts';
import type { Fleet } from './fleet.ts';

const MAX_KINDS = 10_000;

export interface MissingNodeWarningsOptions {
  config: Config;
  log: Logger;
  fleet: Fleet;
  discovery: Discovery;
  /** The identity of the app's own storage, if it has one. */
  appStorageId: string | undefined;
}

/** A node that is linked, or that works on the app's storage. */
interface KnownNode {
  capabilities: NodeCapabilities;
  /** It has another storage than the app's, and so gets only the jobs that name it. */
  foreign: boolean;
}

export class MissingNodeWarnings {
  readonly #options: MissingNodeWarningsOptions;
  readonly #seenKinds = new Set<string>();
  readonly #logged = new Set<string>();
  #unchecked: JobSpec[] = [];

  constructor(options: MissingNodeWarningsOptions) {
    this.#options = options;
  }

  /** Keeps the spec for the next check, if it is the first with its name, queue and required node. */
  note(spec: JobSpec): void {
    const { name, queue, node, strictNode } = spec;
    // This runs for every job, so the usual case builds no string.
    const kind = queue === 'default' && !strictNode ? name : `${name}\n${queue}\n${strictNode ? node : ''}`;
    if (this.#seenKinds.has(kind) || this.#seenKinds.size >= MAX_KINDS) return;
    this.#seenKinds.add(kind);
    this.#unchecked.push(spec);
  }

  check(): Promise<void> {
    return this.#warnOfUnchecked((spec, nodes) =>
      nodes.length === 0
        ? `the job ${show(spec.name)} waits, since no node is running; ${this.#howToStartNode()}`
        : whyWaiting(spec, nodes),
    );
  }

  /**
   * For a script that stops before the first `check`. Its own nodes have stopped by then, so a missing node means
   * little, and only a name that looks misspelt is warned of.
   */
  checkSpelling(): Promise<void> {
    return this.#warnOfUnchecked((spec, nodes) => {
      const jobNames = jobNamesOf(nodes);
      const looksMisspelt = !jobNames.has(spec.name) && nearest(spec.name, jobNames) !== undefined;
      return looksMisspelt ? whyWaiting(spec, nodes) : undefined;
    });
  }

  async #warnOfUnchecked(warningFor: (spec: JobSpec, nodes: KnownNode[]) => string | undefined): Promise<void> {
    if (this.#unchecked.length === 0) return;
    const specs = this.#unchecked;
    this.#unchecked = [];
    const nodes = await this.#knownNodes().catch(() => undefined);
    if (!nodes) {
      // Storage did not answer, so the next check tries again.
      this.#unchecked = [...specs, ...this.#unchecked];
      return;
    }
    for (const spec of specs) {
      const warning = warningFor(spec, nodes);
      if (!warning || this.#logged.has(warning)) continue;
      this.#logged.add(warning);
      this.#options.log.warn({ job: spec.name }, warning);
    }
  }

  async #knownNodes(): Promise<KnownNode[]> {
    const { discovery, fleet, appStorageId } = this.#options;
    const profiles = await discovery.nodesInStorage();
    const inStorage = profiles.map((profile) => ({ capabilities: new NodeCapabilities(profile), foreign: false }));
    const linked = Array.from(fleet.links, ({ capabilities, storageId }) => ({
      capabilities,
      foreign: appStorageId !== undefined && storageId !== appStorageId,
    }));
    return [...inStorage, ...linked];
  }

  #howToStartNode(): string {
    const { config, discovery } = this.#options;
    if (config.storage !== 'memory')
      return 'start one with "npx jr-node --name worker_1 --storage URL", on the same storage and namespace';
    const { address } = discovery;
    const flag = address && address.port !== DEFAULT_PORT ? ` --distributor ${formatAddress(address)}` : '';
    return `start one with "npx jr-node --name worker_1${flag}", or the job is lost when this process ends`;
  }
}

function jobNamesOf(nodes: KnownNode[]): Set<string> {
  return new Set(nodes.flatMap(({ capabilities }) => capabilities.profile.jobs.map(({ name }) => name)));
}

/** Undefined if one of the nodes can run the job. */
function whyWaiting(spec: JobSpec, nodes: KnownNode[]): string | undefined {
  const job = `the job ${show(spec.name)}`;
  const defining = nodes.filter(({ capabilities }) => capabilities.defines(spec.name));
  if (defining.length === 0) {
    const names = jobNamesOf(nodes);
    const guess = nearest(spec.name, names);
    const hint = guess ? `; did you mean ${show(guess)}?` : '';
    const empty = names.size === 0 ? '; the nodes define no job at all, so check their folder or jobDirectory' : '';
    return `no connected node defines ${job}, so it waits for one that does${hint}${empty}`;
  }
  const isNamed = ({ capabilities }: KnownNode): boolean => answersTo(capabilities.profile, spec.node);
  if (spec.strictNode && !defining.some(isNamed))
    return `${job} waits for the node ${show(spec.node)}, which is not running or does not define it`;
  const reachable = defining.filter((node) => !node.foreign || isNamed(node));
  if (reachable.length === 0)
    return `${job} waits, since the node ${show(defining[0]!.capabilities.profile.name)} is not on this app's storage; give both the same storage and namespace`;
  if (reachable.some(({ capabilities }) => capabilities.mayRun(spec))) return undefined;
  const exceptions = spec.notNode ? ', other than those in notNode' : '';
  return `${job} waits, since no node that defines it takes the queue ${show(spec.queue)} at priority ${spec.priority}${exceptions}; check --queues and the priority range of the nodes`;
}

import { Abilities, answersTo, formatDuration, type JobSpec, type Limits, nearest, show } from '../core/index.ts';
import type { Overview, StoredJob } from '../storage/index.ts';
import { nodesOf, pausedQueues, type Place } from './shard-views.ts';
import type { Blocker } from './types.ts';

/** Says why jobs have not started. Jobs that are alike share one answer. */
export class Blockers {
  readonly #places: Place[];
  readonly #paused: Set<string>;
  readonly #answers = new Map<string, Promise<Blocker | undefined>>();

  constructor(places: Place[]) {
    this.#places = places;
    this.#paused = pausedQueues(places);
  }

  async of({ spec, status }: StoredJob, place: Place): Promise<Blocker | undefined> {
    const { state, children } = status;
    if (state === 'waiting' && status.gated) return { reason: 'needs', message: 'it waits for its prerequisites' };
    if (state === 'waiting')
      return { reason: 'children', message: `it waits for ${children ?? 0} of its children to end` };
    if (state === 'running') return this.#ofRunning(status.node, place);
    if (state !== 'ready') return undefined;
    const { name, queue, priority, node, strictNode, notNode, group } = spec;
    const key = JSON.stringify([place.key, name, queue, priority, node, strictNode, notNode, group]);
    if (!this.#answers.has(key)) this.#answers.set(key, this.#ofReady(spec, place));
    return this.#answers.get(key);
  }

  #ofRunning(node: string | undefined, place: Place): Blocker | undefined {
    const isItsNode = ({ profile }: Overview['nodes'][number]): boolean => profile.name === node;
    if (!place.overview.nodes.some(isItsNode) || nodesOf([place]).some(isItsNode)) return undefined;
    return { reason: 'node-away', message: `its node ${show(node)} has gone; the next node to start recovers it` };
  }

  async #ofReady(spec: JobSpec, place: Place): Promise<Blocker | undefined> {
    if (this.#paused.has(spec.queue))
      return { reason: 'queue-paused', message: `its queue ${show(spec.queue)} is paused` };
    const reach = place.store.held ? this.#places : this.#places.filter(({ store }) => store === place.store);
    const nodes = nodesOf(reach).map(({ profile, running }) => ({ abilities: new Abilities(profile), running }));
    const eligible = nodes.filter(({ abilities }) => abilities.mayRun(spec));
    if (eligible.length === 0)
      return whyNoNode(
        spec,
        nodes.map(({ abilities }) => abilities),
      );

    const limits = eligible[0]!.abilities.limitsOf(spec.name);
    const limit = limits && (await place.source.limitReached({ name: spec.name, group: spec.group }, limits));
    if (limit) return limitBlocker(limit, limits, spec.group);
    if (eligible.some(({ abilities, running }) => running < abilities.profile.concurrency)) return undefined;
    return { reason: 'busy', message: 'every node that may run it is full' };
  }
}

function whyNoNode(spec: JobSpec, nodes: Abilities[]): Blocker {
  if (spec.strictNode && !nodes.some(({ profile }) => answersTo(profile, spec.node)))
    return { reason: 'node-away', message: `it waits for the node ${show(spec.node)}, which is away` };
  if (nodes.length === 0) return { reason: 'no-node', message: 'no node is running, so none defines it' };
  if (!nodes.some((node) => node.defines(spec.name))) {
    const guess = nearest(spec.name, new Set(nodes.flatMap(({ profile }) => profile.jobs.map(({ name }) => name))));
    return {
      reason: 'undefined',
      message: `no node defines the job ${show(spec.name)}${guess ? `; did you mean ${show(guess)}?` : ''}`,
    };
  }
  const ruledOut = spec.notNode ? `, or is ruled out by notNode` : '';
  const message = spec.strictNode
    ? `the node ${show(spec.node)} does not define it, or does not take priority ${spec.priority}`
    : `each node that defines it does not work on the queue ${show(spec.queue)} at priority ${spec.priority}${ruledOut}`;
  return { reason: 'no-eligible-node', message };
}

function limitBlocker(
  limit: 'concurrency' | 'rate',
  { concurrency, rate }: Limits,
  group: string | undefined,
): Blocker {
  const whose = group === undefined ? 'its' : `the group ${show(group)} is at its`;
  const reached = group === undefined ? ' is reached' : '';
  return limit === 'concurrency'
    ? { reason: 'concurrency', message: `${whose} concurrency limit of ${concurrency}${reached}` }
    : {
        reason: 'rate-limit',
        message: `${whose} rate limit of ${rate!.max} in ${formatDuration(rate!.per)}${reached}`,
      };
}

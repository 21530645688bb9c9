// Why a job is not getting on: the `blocked` of its summary.
import {
  NodeCapabilities,
  answersTo,
  type Control,
  formatDuration,
  type JobSpec,
  type Limits,
  nearest,
  show,
} from '../core/index.ts';
import type { Controls, Overview, StoredJob } from '../storage/index.ts';
import { liveNodes, pausedQueues, type ShardView } from './shard-views.ts';
import { controlsOf } from './steering.ts';
import type { Blocker } from './types.ts';

const MAX_NAMED_LABELS = 5;

/** Made for one call of a monitor. Ready jobs that are alike share one answer, since it may take a read. */
export class Blockers {
  readonly #shards: ShardView[];
  readonly #pausedQueues: Set<string>;
  readonly #controls: Controls;
  readonly #answersByKind = new Map<string, Promise<Blocker | undefined>>();

  constructor(shards: ShardView[]) {
    this.#shards = shards;
    this.#pausedQueues = pausedQueues(shards);
    this.#controls = controlsOf(shards);
  }

  async of({ spec, status }: StoredJob, shard: ShardView): Promise<Blocker | undefined> {
    const { state, children } = status;
    if (state === 'waiting' && status.gated) return { reason: 'needs', message: 'it waits for its prerequisites' };
    if (state === 'waiting' && status.waitsFor) return messageBlocker(status.waitsFor);
    if (state === 'waiting')
      return { reason: 'children', message: `it waits for ${children ?? 0} of its children to end` };
    if (state === 'running') return this.#ofRunning(status.node, shard);
    if (state !== 'ready') return undefined;
    const { name, queue, priority, node, strictNode, notNode, group } = spec;
    const key = JSON.stringify([shard.key, name, queue, priority, node, strictNode, notNode, group]);
    if (!this.#answersByKind.has(key)) this.#answersByKind.set(key, this.#ofReady(spec, shard));
    return this.#answersByKind.get(key);
  }

  #ofRunning(node: string | undefined, shard: ShardView): Blocker | undefined {
    const isItsNode = ({ profile }: Overview['nodes'][number]): boolean => profile.name === node;
    if (!shard.overview.nodes.some(isItsNode) || liveNodes([shard]).some(isItsNode)) return undefined;
    return { reason: 'node-away', message: `its node ${show(node)} has gone; the next node to start recovers it` };
  }

  async #ofReady(spec: JobSpec, shard: ShardView): Promise<Blocker | undefined> {
    if (this.#pausedQueues.has(spec.queue))
      return { reason: 'queue-paused', message: `its queue ${show(spec.queue)} is paused` };
    // A job in an app's backlog may go to any node. Any other can be claimed only from its own storage.
    const inReach = shard.store.held ? this.#shards : this.#shards.filter(({ store }) => store === shard.store);
    const nodes = liveNodes(inReach).map(({ profile, running }) => ({
      capabilities: new NodeCapabilities(profile),
      running,
    }));
    const eligible = nodes.filter(({ capabilities }) => capabilities.mayRun(spec));
    const defined = eligible[0]?.capabilities.limitsOf(spec.name);
    const hold = this.#controls.holdOn(spec, defined, shard.overview.now);
    if (hold) return holdBlocker(hold, shard.overview.now);
    if (eligible.length === 0) {
      const all = nodes.map(({ capabilities }) => capabilities);
      return whyNoNode(spec, all);
    }

    const limits = this.#controls.limitsOf(spec, defined);
    const limit = limits && (await shard.source.limitReached({ name: spec.name, group: spec.group }, limits));
    if (limit) {
      const { reason, message } = limitBlocker(limit, limits, spec.group);
      return { reason, message: limits[limit] === defined?.[limit] ? message : `${message}, by an override` };
    }
    if (eligible.some(({ capabilities, running }) => running < capabilities.profile.concurrency)) return undefined;
    return { reason: 'busy', message: 'every node that may run it is full' };
  }
}

function messageBlocker(labels: string[]): Blocker {
  const named = labels.slice(0, MAX_NAMED_LABELS).map((label) => show(label));
  if (labels.length > MAX_NAMED_LABELS) named.push('another');
  return { reason: 'message', message: `it waits for the message ${named.join(' or ')}` };
}

function whyNoNode(spec: JobSpec, nodes: NodeCapabilities[]): Blocker {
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
  const reason = 'no-eligible-node';
  if (spec.strictNode) {
    const message = `the node ${show(spec.node)} does not define it, or does not take priority ${spec.priority}`;
    return { reason, message };
  }
  const work = `the queue ${show(spec.queue)} at priority ${spec.priority}`;
  const ruledOut = spec.notNode ? ', or is ruled out by notNode' : '';
  return { reason, message: `each node that defines it does not work on ${work}${ruledOut}` };
}

function holdBlocker({ kind, name, group, until }: Control, now: number): Blocker {
  const ofGroup = group === undefined ? '' : ` of the group ${show(group)}`;
  const jobs = `the jobs${name === undefined ? '' : ` ${show(name)}`}${ofGroup}`;
  const span = until === undefined ? '' : ` for another ${formatDuration(until - now)}`;
  if (kind === 'pause') return { reason: 'jobs-paused', message: `${jobs} are paused${span}` };
  return { reason: 'throttled', message: `${jobs} are throttled${span}, as one of them asked` };
}

function limitBlocker(
  limit: 'concurrency' | 'rate',
  { concurrency, rate }: Limits,
  group: string | undefined,
): Blocker {
  const isReached = (what: string): string =>
    group === undefined ? `its ${what} is reached` : `the group ${show(group)} is at its ${what}`;
  if (limit === 'concurrency') {
    return { reason: 'concurrency', message: isReached(`concurrency limit of ${concurrency}`) };
  }
  return { reason: 'rate-limit', message: isReached(`rate limit of ${rate!.max} in ${formatDuration(rate!.per)}`) };
}

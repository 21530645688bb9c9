// `JR.schedule` in an app with no storage. A schedule outlives the app that declared it, on whichever memory node it
// was given to. An app that restarts does not know which node that is, and would make a second schedule on the first
// node to link. So each declaration first asks the nodes, and only then goes to the buffer.
import { setTimeout as sleep } from 'node:timers/promises';
import { isFinal, realTime } from '../../core/index.ts';
import type { EnqueueBuffer } from '../enqueue/enqueue-buffer.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { NodeLink } from '../senders/node-link.ts';

const POLL_INTERVAL = 10;

export interface ScheduleDeclarationsOptions {
  fleet: Fleet;
  buffer: EnqueueBuffer;
  searchTimeout: number;
  /** Whether nodes that are up may not have linked yet. */
  expectsNodes: () => boolean;
}

export class ScheduleDeclarations {
  readonly #options: ScheduleDeclarationsOptions;
  #allBuffered: Promise<void> = Promise.resolve();

  constructor(options: ScheduleDeclarationsOptions) {
    this.#options = options;
  }

  /** Resolves once every declaration so far has reached the buffer. */
  get allBuffered(): Promise<void> {
    return this.#allBuffered;
  }

  /** Searches run side by side, but declarations reach the buffer in order, so that a schedule's last one counts. */
  add(enqueue: PendingEnqueue): void {
    const search = this.#findNodeWith(enqueue.job.id);
    this.#allBuffered = Promise.all([search, this.#allBuffered]).then(([link]) => {
      enqueue.scheduleNodeId = link?.capabilities.profile.id;
      this.#options.buffer.add(enqueue);
    });
  }

  /** The memory node that has this unfinished job. Undefined once all have said no, or when the search times out. */
  async #findNodeWith(id: string): Promise<NodeLink | undefined> {
    const { fleet, searchTimeout, expectsNodes } = this.#options;
    const deadline = realTime.now() + searchTimeout;
    const answers = new Map<NodeLink, 'awaited' | 'yes' | 'no'>();
    const ask = async (link: NodeLink): Promise<void> => {
      answers.set(link, 'awaited');
      const [job] = await link.store.sources[0]!.load([id]).catch(() => []);
      answers.set(link, job && !isFinal(job.status.state) ? 'yes' : 'no');
    };
    while (realTime.now() < deadline) {
      const links = [...fleet.links].filter((link) => !link.storageIsShared);
      for (const link of links) if (!answers.has(link)) void ask(link);
      const found = links.find((link) => answers.get(link) === 'yes');
      if (found) return found;
      if (!expectsNodes() && links.every((link) => answers.get(link) === 'no')) return undefined;
      await sleep(POLL_INTERVAL);
    }
    return undefined;
  }
}

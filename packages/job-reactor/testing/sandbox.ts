import type { Clock, Config, Settings } from '../../core/index.ts';
import type { Node } from '../../node/index.ts';
import type { Storage } from '../../storage/index.ts';
import { Runtime, type ReactorState } from '../runtime/runtime.ts';

/** An runtime that no setting of the app's can point at a real server. */
export class TestRuntime extends Runtime {
  readonly #nodes = new Set<Node>();

  constructor(state: ReactorState, clock: Clock, storage: Storage, own: Settings) {
    const { events, enqueue, perform } = state;
    super(
      {
        events,
        enqueue,
        perform,
        // Read late, since the code under test may call `JR.configure`. What divides work among a fleet is left out.
        get settings(): Settings {
          const { jobDirectory: _a, queues: _b, minPriority: _c, maxPriority: _d, ...app } = state.settings;
          return { ...app, name: undefined, logLevel: 'error', shutdownTimeout: 0, ...own };
        },
      },
      { clock, settings: { storage, namespace: 'test', shards: 1, host: '127.0.0.1', port: false, nodes: [] } },
    );
  }

  /** No job, report or feedback is on its way. Jobs may be running. */
  get idle(): boolean {
    return (this.distributor?.idle ?? true) && [...this.#nodes].every((node) => node.idle);
  }

  override config(overrides?: Settings): Config {
    return { ...super.config(overrides), listen: undefined, secret: undefined, tls: undefined };
  }

  override async startNode(overrides: Settings): Promise<Node> {
    const node = await super.startNode(overrides);
    this.#nodes.add(node);
    void node.stopped.then(() => this.#nodes.delete(node));
    return node;
  }
}

// Apps and nodes that are separate `JobReactor`s in this process, and meet over TCP.
import { job, type JobContext, type JobOptions, JobReactor, type NodeHandle, type Settings } from 'job-reactor';
import { freePort, onCleanup, type TestStorage, until } from '../support/index.ts';

let jobs = 0;

/** Defines a job under a name of its own, and returns that. */
export function define(options: JobOptions, handler: (args: any, ctx: JobContext) => unknown = () => {}): string {
  return job(`job-${++jobs}`, options, handler).name;
}

export function gate(): { open(): void; opened: Promise<void> } {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  onCleanup(() => open());
  return { open, opened };
}

/** What a promise rejects with. */
export function rejection(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    (value) => ({ resolvedWith: value }),
    (error: unknown) => error,
  );
}

export const upTo = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

export class Deployment {
  /** The warnings and errors of all its apps and nodes. */
  readonly logged: string[] = [];
  readonly apps: JobReactor[] = [];
  readonly nodes: Array<NodeHandle & { reactor: JobReactor }> = [];
  readonly ports: number[] = [];
  readonly settings: Settings;

  constructor(settings: Settings) {
    const note = (...parts: unknown[]) => void this.logged.push(JSON.stringify(parts));
    const logger = { debug() {}, info() {}, warn: note, error: note, child: () => logger };
    this.settings = { logger, shutdownTimeout: 0.5, ...settings };
  }

  get app(): JobReactor {
    return this.apps[0]!;
  }

  reactor(settings: Settings): JobReactor {
    const reactor = new JobReactor({ ...this.settings, ...settings });
    onCleanup(() => reactor.stop());
    return reactor;
  }

  async addApp(): Promise<void> {
    const port = await freePort();
    const app = this.reactor({ port });
    await app.startDistributor();
    this.apps.push(app);
    this.ports.push(port);
  }

  /** Resolves once every app has a link to it. */
  async addNode(settings: Settings = {}): Promise<NodeHandle> {
    const reactor = this.reactor({ port: false });
    const distributors = this.ports.map((port) => `127.0.0.1:${port}`);
    const node = await reactor.startNode({ name: `node-${this.nodes.length + 1}`, distributors, ...settings });
    this.nodes.push(Object.assign(node, { reactor }));
    await until(() => this.apps.every((app) => app.nodes().some(({ name }) => name === node.name)));
    return node;
  }

  async stateOf(id: string): Promise<string | undefined> {
    return (await this.app.monitor().load(id))?.state;
  }

  async reaches(id: string, state: string): Promise<void> {
    await until(async () => (await this.stateOf(id)) === state);
  }
}

export interface Plan extends Omit<Settings, 'nodes'> {
  apps?: number;
  /** How many, or the settings of each. */
  nodes?: number | Settings[];
}

export async function deploy(
  storage: Pick<TestStorage, 'settings'>,
  { apps = 1, nodes = 1, ...settings }: Plan = {},
): Promise<Deployment> {
  const deployment = new Deployment({ ...storage.settings, ...settings });
  for (const _ of upTo(apps)) await deployment.addApp();
  for (const node of typeof nodes === 'number' ? upTo(nodes).map(() => ({})) : nodes) await deployment.addNode(node);
  return deployment;
}

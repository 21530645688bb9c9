// An app and its nodes in this process, each a `JobReactor` of its own, so that they meet over real TCP.
import { job, type JobContext, type JobOptions, JobReactor, type Logger, type Settings } from 'job-reactor';
import { freePort, onCleanup, type TestStorage, until } from './index.ts';

export type Line = { level: string; msg: string } & Record<string, any>;
export type App = JobReactor & { address: string; port: number; logs: Line[] };
type Handler = (args: any, ctx: JobContext) => unknown;

export function recordingLogger(lines: Line[], bound = {}): Logger {
  const at = (level: string) => (first: any, msg?: string) =>
    void lines.push(
      typeof first === 'string' ? { ...bound, level, msg: first } : { ...bound, ...first, level, msg: msg ?? '' },
    );
  const child = (fields: object) => recordingLogger(lines, { ...bound, ...fields });
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error'), child };
}

let names = 0;
/** Definitions are process-wide, so each job gets a name of its own. */
export const freshName = (stem = 'job') => `${stem}-${++names}`;

/** Defines a job and returns its name. */
export function define(...parts: [Handler] | [JobOptions<any>, Handler]): string {
  const [options, handler] = parts.length === 1 ? [{}, parts[0]] : parts;
  return job(freshName(), options, handler).name;
}

/** It opens no port and dials nobody, unless the settings say so. */
export function reactor(settings: Settings = {}): JobReactor & { logs: Line[] } {
  const logs: Line[] = [];
  const made = new JobReactor({ port: false, shutdownTimeout: 0, logger: recordingLogger(logs), ...settings });
  onCleanup(() => made.stop());
  return Object.assign(made, { logs });
}

export async function startApp(settings: Settings = {}): Promise<App> {
  const app = reactor({ port: await freePort(), ...settings });
  const { address, port } = await app.startDistributor();
  return Object.assign(app, { address: address!, port: port! });
}

/** Retries follow each other at once, unless the settings say otherwise. */
export async function startNode(settings: Settings) {
  const host = reactor({ retryMultiplier: '1ms', ...settings });
  return Object.assign(await host.startNode(), { logs: host.logs, host });
}

/** Resolves once the app knows that the node is free. */
export async function addNode(app: App, settings: Settings & { name: string }) {
  const node = await startNode({ distributors: app.address, ...settings });
  await until(() => app.nodes().some(({ name }) => name === settings.name));
  return node;
}

/** An app and one node, named `worker`. Both get the settings. */
export async function startPair(storage: TestStorage, settings: Settings = {}) {
  const app = await startApp({ ...storage.settings, ...settings });
  const node = await addNode(app, { ...storage.settings, ...settings, name: 'worker' });
  return { app, node, monitor: app.monitor() };
}

/** A promise that the test resolves by calling `open`. It opens by itself when the test ends. */
export function gate(): Promise<void> & { open(): void } {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  onCleanup(open);
  return Object.assign(opened, { open });
}

/** The feedback, `onSuccess` or `onError`, that a job sends first. */
export function feedbackOf(app: JobReactor, name: string, given?: unknown, options?: object) {
  return new Promise<{ kind: 'success' | 'error'; args: any; value: any }>((resolve, reject) => {
    app
      .enqueue(
        name,
        given,
        options,
        (args, value) => resolve({ kind: 'success', args, value }),
        (args, value) => resolve({ kind: 'error', args, value }),
      )
      .catch(reject);
  });
}

/** What the promise rejects with. */
export function failureOf(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    (value) => Promise.reject(new Error(`it did not reject, and gave ${JSON.stringify(value)}`)),
    (error) => error,
  );
}

export function untilState(app: JobReactor, id: string, state: string) {
  return until(async () => {
    const found = await app.monitor().load(id);
    if (found?.state !== state) throw new Error(`the job is ${found?.state ?? 'not stored'}, not ${state}`);
    return found;
  });
}

export const untilGone = (app: JobReactor, id: string) => until(async () => !(await app.monitor().load(id)));

/** No job is stored, in any state. */
export const untilEmpty = (app: JobReactor) =>
  until(async () => {
    const left = Object.entries(await app.monitor().counts()).filter(([, count]) => count > 0);
    if (left.length > 0) throw new Error(`left: ${left.join(' ')}`);
    return true;
  });

export const range = (length: number) => Array.from({ length }, (_, index) => index);

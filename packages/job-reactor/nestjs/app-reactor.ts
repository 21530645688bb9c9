// The `JobReactor` of one Nest app, with its jobs and its node. The first live app in a process gets `JR` itself.
import type { ModulesContainer } from '@nestjs/core';
import { check, checkSettings, isRecord, SETTING_CHECKS, type Settings } from '../../core/index.ts';
import type { NodeHandle } from '../../node/index.ts';
import { JobReactor, JR } from '../reactor.ts';
import { internalsOf } from '../runtime/internals.ts';
import { defineJobsOf } from './discovery.ts';
import type { JobReactorModuleOptions } from './options.ts';

/** The app that last took `JR`. */
interface Tenant {
  isLive: boolean;
  /** What `JR` was configured with before the app came, and what the app added. */
  earlier: Settings;
  added: Settings;
}

// A global, as `JR` is, since each app may have loaded its own copy of this package.
const TENANT = Symbol.for('job-reactor.nestjs.tenant.1');
const globals = globalThis as { [TENANT]?: Tenant };

const checkOptions = check.shape({
  ...SETTING_CHECKS,
  node: check.choose<unknown>((value) => (isRecord(value) ? checkSettings : check.boolean)),
});

/**
 * Configures `JR` for an app. The settings of a closed app stay until here, so that an enqueue which comes after the
 * close still goes to that app's storage, and not to memory.
 */
function takeDefaultReactor(added: Settings): Tenant {
  const { state, runtime } = internalsOf(JR);
  const last = globals[TENANT];
  if (last) {
    const isNotFromLast = ([name, value]: [string, unknown]): boolean => value !== Reflect.get(last.added, name);
    const kept = Object.fromEntries(Object.entries(state.settings).filter(isNotFromLast));
    runtime.replaceSettings({ ...last.earlier, ...kept });
  }
  const tenant = { isLive: true, earlier: state.settings, added };
  JR.configure(added);
  globals[TENANT] = tenant;
  return tenant;
}

export class AppReactor {
  readonly reactor: JobReactor;
  /** Undefined if the app only enqueues. */
  readonly #nodeSettings: Settings | undefined;
  /** Undefined if another app has `JR`. */
  readonly #tenant: Tenant | undefined;
  #node: NodeHandle | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: JobReactorModuleOptions) {
    checkOptions(options);
    const { node = true, ...settings } = options;
    if (node) this.#nodeSettings = node === true ? {} : node;
    if (globals[TENANT]?.isLive) {
      this.reactor = new JobReactor({ ...settings, port: false });
    } else {
      this.#tenant = takeDefaultReactor(settings);
      this.reactor = JR;
    }
  }

  /** An app that only enqueues defines its jobs too, for the test kit to run. */
  defineJobs(modules: ModulesContainer): Promise<void> {
    return this.#closeIfFails(() => defineJobsOf(modules, internalsOf(this.reactor).state.definitions));
  }

  async startNode(): Promise<void> {
    const settings = this.#nodeSettings;
    if (!settings) return;
    await this.#closeIfFails(async () => {
      const { jobDirectory = false } = internalsOf(this.reactor).runtime.config(settings);
      this.#node = await this.reactor.startNode({ ...settings, jobDirectory });
    });
  }

  async stopNode(): Promise<void> {
    await this.#node?.stop();
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    await this.reactor.stop();
    internalsOf(this.reactor).state.definitions.clearOwn();
    if (this.#tenant) this.#tenant.isLive = false;
  }

  /** Nest calls no shutdown hook of an app that failed to start. */
  async #closeIfFails(work: () => unknown): Promise<void> {
    try {
      await work();
    } catch (error) {
      await this.close();
      throw error;
    }
  }
}

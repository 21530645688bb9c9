// The systems that can be measured. Each has a module in this folder, which is an `Adapter` as types.ts describes it.

/** @import { Adapter, System } from '../types.ts' */

/** @type {Record<string, string>} */
const ADAPTERS = { redis: 'job-reactor', memory: 'job-reactor', bullmq: 'bullmq', 'bee-queue': 'bee-queue' };

export const TITLES = {
  redis: 'job-reactor, Redis',
  memory: 'job-reactor, memory',
  bullmq: 'BullMQ',
  'bee-queue': 'bee-queue',
};

export const SYSTEMS = /** @type {System[]} */ (Object.keys(ADAPTERS));
/** @type {System[]} */
export const PEERS = ['bullmq', 'bee-queue'];

/** @type {(system: string) => Promise<Adapter>} */
export const loadSystem = (system) => import(`./${ADAPTERS[system]}.mjs`);

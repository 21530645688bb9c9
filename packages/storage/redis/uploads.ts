// Large args, which have keys of their own and travel by plain commands. A job's record then has a reference in their
// place: \x01, their size, a space, and the end of the key's name.
import { MINUTE, type NewJob, type Payload } from '../../core/index.ts';
import { PAGE_BYTES } from '../rules.ts';
import type { RedisClient } from './connection/client.ts';
import { UPLOAD_BYTES } from './layout.ts';

/** Args are written with this time to live, which the script removes as it stores their job. */
export const UPLOAD_LIFE = 10 * MINUTE;

export const isReference = (args: Payload): boolean => args.charCodeAt(0) === 1;
export const argsKeyOf = (prefix: string, name: string): string => `${prefix}args:${name}`;

const nameIn = (reference: string): string => reference.slice(reference.indexOf(' ') + 1);
const bytesIn = (reference: string): number => Number.parseInt(reference.slice(1), 10);

/** The large args of one exchange. */
export class Uploads {
  /** By the end of the key's name. */
  readonly args = new Map<string, Payload>();
  readonly #stem: string | undefined;

  /** `stem` is unique to the exchange. Without it, all args stay in their records. */
  constructor(stem: string | undefined) {
    this.#stem = stem;
  }

  /** The reference that stands for the job's args, if they are to be uploaded. */
  refer({ spec, args }: NewJob): string | undefined {
    // The args of these may go to a twin, and not to a new job.
    if (args.length <= UPLOAD_BYTES || spec.debounce || spec.declared !== undefined || !this.#stem) return undefined;
    const name = `${this.#stem}.${this.args.size}`;
    this.args.set(name, args);
    return `\x01${args.length} ${name}`;
  }
}

export interface Download {
  client: RedisClient;
  prefix: string;
  patience: number;
  /** Those that the caller has just sent, and need not read back. */
  uploads?: Uploads;
}

/** Replaces the references among the jobs' args, a page of bytes at a time. Returns the jobs whose args have gone. */
export async function downloadArgs<Job extends { args: Payload }>(jobs: Job[], download: Download): Promise<Job[]> {
  const { client, prefix, patience, uploads } = download;
  for (const job of jobs) job.args = (isReference(job.args) && uploads?.args.get(nameIn(job.args))) || job.args;
  const wanted = jobs.filter(({ args }) => isReference(args));
  const gone: Job[] = [];
  for (let from = 0; from < wanted.length;) {
    const page: Job[] = [];
    for (let bytes = 0; from < wanted.length && bytes < PAGE_BYTES; from++) {
      page.push(wanted[from]!);
      bytes += bytesIn(wanted[from]!.args);
    }
    const keys = page.map(({ args }) => argsKeyOf(prefix, nameIn(args)));
    const values = await client.retry(() => client.redis.mget(keys), patience);
    for (const [index, job] of page.entries()) {
      job.args = values[index] ?? '';
      if (values[index] === null) gone.push(job);
    }
  }
  return gone;
}

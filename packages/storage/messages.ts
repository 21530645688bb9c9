// Sends a message to a job in one store. `JR.send` and the monitor both end here.
import {
  check,
  encode,
  isFinal,
  jobId,
  JobReactorError,
  randomId,
  shardOf,
  show,
  type StepRecord,
} from '../core/index.ts';
import type { FeatureCommand } from './contract.ts';
import { asCommand, MAX_UNREAD, MAX_UNREAD_BYTES } from './rules.ts';
import type { Store } from './source.ts';

export type SendCommand = FeatureCommand & { type: 'send' };

export interface SendOptions {
  /** A second message to the job with this key adds nothing. */
  key?: string | number;
}

const MAX_TRIES = 10;
const checkOptions = check.shape({ key: check.key });

/** Checks what a caller gave. Every message gets a key, so that we can send it again when an answer is lost. */
export function sendCommand(
  given: { id: unknown; label: unknown; value: unknown; options: unknown },
  maxPayloadBytes: number,
): SendCommand {
  const id = jobId(given.id, 'id');
  const label = check.key(given.label, 'label');
  const { key = randomId() } = checkOptions(given.options);
  return { type: 'send', id, label, key, value: encode(given.value ?? null, 'value', maxPayloadBytes) };
}

/** False if the store has no such unfinished job. */
export async function sendMessage({ features, sources }: Store, command: SendCommand): Promise<boolean> {
  const { id } = command;
  if (!features?.includes('waits')) {
    const message = 'a message needs the feature waits, which this storage or one of its nodes lacks; upgrade it';
    throw new JobReactorError('UNSUPPORTED', message, { id });
  }
  const source = sources[shardOf(id, sources.length)]!;
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const [isStored] = await source.command([asCommand(command)]);
    if (isStored) return true;
    const [job] = await source.load([id]);
    if (!job || isFinal(job.status.state)) return false;
    const { unread = 0, unreadBytes = 0 } = job.status;
    // Otherwise the job has just come, or has just read a message.
    if (unread < MAX_UNREAD && unreadBytes < MAX_UNREAD_BYTES) continue;
    const limit = unread >= MAX_UNREAD ? MAX_UNREAD : `${MAX_UNREAD_BYTES / 2 ** 20} MiB of`;
    const message = `the job ${show(id)} has ${limit} unread messages, and takes no more until it reads some`;
    throw new JobReactorError('INBOX_FULL', message, { id });
  }
  throw new JobReactorError('INBOX_FULL', `other senders keep the inbox of the job ${show(id)} full`, { id });
}

/** The commands that would give a job these unread messages again, under their keys. */
export function resendCommands(id: string, records: StepRecord[]): SendCommand[] {
  return records
    .filter(({ message, state }) => message !== undefined && state === 'running')
    .toSorted((a, b) => a.index - b.index)
    .map(({ label, message, value }) => ({ type: 'send', id, label: message!, value: value!, key: label.slice(2) }));
}

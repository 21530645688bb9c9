// The promises about waits and messages, checked on one storage after each exchange.
import assert from 'node:assert/strict';
import type { Command, FeatureCommand, Reply, Request, Shard, StoredJob, Wait } from 'job-reactor/storage';
import { isFinal, type StepRecord } from '../../../dist/core/index.js';

interface Step {
  now: number;
  request: Request;
  reply: Reply;
  jobs: StoredJob[];
  shard: Shard;
}

async function messagesOf(shard: Shard, id: string): Promise<StepRecord[]> {
  const messages = new Map<string, StepRecord>();
  let cursor: string | undefined;
  do {
    const page = await shard.steps(id, cursor);
    for (const step of page.steps) if (step.message) messages.set(step.label, step);
    ({ cursor } = page);
  } while (cursor);
  return [...messages.values()];
}

export class MessagePromises {
  /** By job: the unread messages after the last exchange. */
  #unread = new Map<string, StepRecord[]>();
  /** By job: the wait of its last report. */
  readonly #waits = new Map<string, Wait>();

  async check({ now, request, reply, jobs, shard }: Step): Promise<void> {
    const reports = request.node?.reports ?? [];
    const commands = (request.commands ?? []) as Array<Command | FeatureCommand>;
    for (const report of reports) if (report.type === 'retry' && report.wait) this.#waits.set(report.id, report.wait);
    const before = this.#unread;
    this.#unread = new Map();

    for (const { id, spec, status } of jobs.filter((job) => !isFinal(job.status.state))) {
      const messages = status.messages ? await messagesOf(shard, id) : [];
      const unread = messages.filter(({ state }) => state === 'running');
      this.#unread.set(id, unread);
      assert.equal(status.unread ?? 0, unread.length, `${id} counts its unread messages`);

      // An id of the caller's own may belong to a new job by now.
      if (!spec.ownId) {
        const wasRead = (label: string) =>
          reports.some((one) => one.id === id && 'reads' in one && one.reads === label);
        const hasEnded = reports.some((one) => one.id === id && one.type === 'end');
        const wasRetried = commands.some((one) => one.type === 'retry' && one.id === id);
        for (const { label, value } of hasEnded && wasRetried ? [] : (before.get(id) ?? []))
          assert.ok(wasRead(label) || unread.some((one) => one.value === value), `${id} keeps its message ${value}`);
        for (const [index, command] of commands.entries()) {
          if (command.type !== 'send' || command.id !== id || command.key || !reply.answers[index]) continue;
          assert.ok(
            unread.some(({ value }) => value === command.value),
            `${id} has the message that was accepted`,
          );
        }
      }

      if (!status.waitsFor) continue;
      const { labels, until, seen } = this.#waits.get(id)!;
      assert.equal(status.state, labels.length > 0 ? 'waiting' : 'scheduled', `${id} is set aside`);
      assert.equal(status.dueAt, until, `${id} keeps its wake time`);
      assert.ok((until ?? Infinity) > now, `${id} does not oversleep`);
      const missed = unread.filter(({ index, message }) => index > seen && labels.includes(message!));
      assert.deepEqual(missed, [], `${id} is woken by a message that its node had not seen`);
    }
  }
}

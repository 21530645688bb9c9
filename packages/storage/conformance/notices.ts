// Notices: the outcomes and progress that storage keeps for the app that awaits a job, until the app acknowledges them.
import assert from 'node:assert/strict';
import type { Notice } from '../contract.ts';
import { MAIL_PAGE } from '../rules.ts';
import { assertFields, assertJsonEqual, until } from './assertions.ts';
import { codeOf, ERROR, HOUR } from './fixtures.ts';
import type { Checks } from './harness.ts';

const tickets = (notices: Notice[]): string[] => notices.map(({ ticket }) => ticket).toSorted();

export const NOTICES: Checks = {
  async 'the end of an awaited job is stored until it is acknowledged, even if the job is not'(harness) {
    harness.retention = { completed: true };
    const node = await harness.addNode();
    await harness.add('a b', { replyTo: 'app' });
    await node.claim();
    const notices = [...(await node.end('a', { result: '7' })).notices, ...(await node.fail('b')).notices];
    const [first, second] = notices as [Notice, Notice];
    assertFields(first, {
      to: 'app',
      id: harness.id('a'),
      ticket: harness.id('a'),
      state: 'completed',
      value: '7',
      args: undefined,
    });
    assertFields(second, { state: 'failed', error: ERROR });
    assert.ok(second.stamp > first.stamp, 'stamps rise');
    assertJsonEqual([await harness.shard.mail('app'), await harness.shard.mail('another')], [notices, []]);
    await harness.exchange({ acks: [{ to: 'app', stamps: [first.stamp] }] });
    assertJsonEqual(await harness.shard.mail('app'), [second]);
  },

  async 'a long backlog of notices can be read to its end, a page at a time and oldest first'(harness) {
    const watchers = Array.from({ length: 12_000 }, (_, n) => ({ to: 'app', ticket: String(n) }));
    await harness.add('a', { watchers });
    await harness.command('a', 'cancel');
    const heard: string[] = [];
    for (let more = true; more;) {
      const page = await harness.shard.mail('app');
      for (const { ticket } of page) heard.push(ticket);
      await harness.exchange({ acks: [{ to: 'app', stamps: page.map(({ stamp }) => stamp) }] });
      more = page.length >= MAIL_PAGE / 2;
    }
    assertJsonEqual(
      heard,
      watchers.map(({ ticket }) => ticket),
    );
  },

  async 'a notice has the ticket, and the args if they are wanted'(harness) {
    const node = await harness.addNode();
    await harness.add('a b', { replyTo: 'app', ticket: 't', wantsArgs: true }, '1');
    await node.claim();
    assertFields((await node.end('a', { state: 'cancelled', graceful: true, args: '2' })).notices[0], {
      ticket: 't',
      args: '2',
      graceful: true,
    });
    const { notices } = await harness.exchange({ commands: [{ id: harness.id('b'), type: 'destroy' }] });
    assertFields(notices[0], { state: 'cancelled', args: '1' });
    assert.equal(codeOf(notices[0]!.error), 'JOB_DESTROYED');
  },

  async 'those who await a duplicate, or watch a job, hear of its end'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { key: 'k', watchers: [{ to: 'app', ticket: 'held' }] });
    await harness.add('b', { key: 'k', replyTo: 'app', ticket: 'duplicate' });
    await harness.add('plain');
    await node.claim();
    for (const name of ['a', 'plain'])
      assert.equal(await harness.command(name, { type: 'watch', watcher: { to: 'app', ticket: 'watch' } }), true);
    assertJsonEqual(tickets((await node.end('a')).notices), ['duplicate', 'held', 'watch']);
    const { notices } = await node.report('plain', { type: 'end', ending: { state: 'completed' } });
    assertJsonEqual(tickets(notices), ['watch']);
  },

  async 'watching a finished job gives its outcome at once, and an unknown one nothing'(harness) {
    const node = await harness.addNode();
    await harness.add('a');
    await node.claim();
    await node.end('a', { result: '7' });
    const watch = { type: 'watch', watcher: { to: 'app', ticket: 't' } } as const;
    assertJsonEqual([await harness.command('a', watch), await harness.command('unknown', watch)], [true, false]);
    assertJsonEqual(
      (await harness.shard.mail('app')).map(({ state, value }) => [state, value]),
      [['completed', '7']],
    );
  },

  async 'progress goes to those who want it'(harness) {
    const node = await harness.addNode();
    await harness.add('a', {
      replyTo: 'app',
      ticket: 'keen',
      wantsProgress: true,
      watchers: [{ to: 'app', ticket: 'not' }],
    });
    await node.claim();
    const { notices } = await node.report('a', { type: 'progress', value: '1' });
    assertJsonEqual(
      notices.map(({ ticket, state, value }) => [ticket, state, value]),
      [['keen', 'running', '1']],
    );
  },

  async 'a recurring job gives notice of each run'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { period: HOUR, replyTo: 'app' });
    for (const result of ['1', '2']) {
      await node.claim();
      assertFields((await node.end('a', { result, next: 1 })).notices[0], { value: result, again: true });
    }
  },

  async 'a distributor is signalled unless the caller is linked to it'(harness) {
    const signals = await harness.listen();
    const sender = (await harness.open()).shards[harness.shardIndex]!;
    for (const to of ['linked', 'far']) {
      await harness.add(to, { replyTo: to });
      await sender.exchange({ commands: [{ id: harness.id(to), type: 'cancel' }], linked: ['linked'] });
    }
    const mail = (): unknown[] => signals.filter(({ type }) => type === 'mail');
    await until('it hears mail', () => mail().length);
    for (const signal of mail()) assertJsonEqual(signal, { type: 'mail', shard: harness.shardIndex, to: 'far' });
  },
};

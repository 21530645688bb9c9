import assert from 'node:assert/strict';
import type { Notice } from '../contract.ts';
import { MAIL_PAGE } from '../rules.ts';
import { type Checks, codeOf, ERROR, has, HOUR, same, until } from './rig.ts';

const tickets = (notices: Notice[]): string[] => notices.map(({ ticket }) => ticket).toSorted();

export const NOTICES: Checks = {
  async 'the end of an awaited job is stored until it is acknowledged, even if the job is not'(rig) {
    rig.retention = { completed: true };
    const node = await rig.node();
    await rig.add('a b', { replyTo: 'app' });
    await node.claim();
    const notices = [...(await node.end('a', { result: '7' })).notices, ...(await node.fail('b')).notices];
    const [first, second] = notices as [Notice, Notice];
    has(first, { to: 'app', id: rig.id('a'), ticket: rig.id('a'), state: 'completed', value: '7', args: undefined });
    has(second, { state: 'failed', error: ERROR });
    assert.ok(second.stamp > first.stamp, 'stamps rise');
    same([await rig.shard.mail('app'), await rig.shard.mail('another')], [notices, []]);
    await rig.send({ acks: [{ to: 'app', stamps: [first.stamp] }] });
    same(await rig.shard.mail('app'), [second]);
  },

  async 'a long backlog of notices can be read to its end, a page at a time and oldest first'(rig) {
    const watchers = Array.from({ length: 12_000 }, (_, n) => ({ to: 'app', ticket: String(n) }));
    await rig.add('a', { watchers });
    await rig.command('a', 'cancel');
    const heard: string[] = [];
    for (let more = true; more;) {
      const page = await rig.shard.mail('app');
      for (const { ticket } of page) heard.push(ticket);
      await rig.send({ acks: [{ to: 'app', stamps: page.map(({ stamp }) => stamp) }] });
      more = page.length >= MAIL_PAGE / 2;
    }
    same(
      heard,
      watchers.map(({ ticket }) => ticket),
    );
  },

  async 'a notice has the ticket, and the args if they are wanted'(rig) {
    const node = await rig.node();
    await rig.add('a b', { replyTo: 'app', ticket: 't', wantsArgs: true }, '1');
    await node.claim();
    has((await node.end('a', { state: 'cancelled', graceful: true, args: '2' })).notices[0], {
      ticket: 't',
      args: '2',
      graceful: true,
    });
    const { notices } = await rig.send({ commands: [{ id: rig.id('b'), type: 'destroy' }] });
    has(notices[0], { state: 'cancelled', args: '1' });
    assert.equal(codeOf(notices[0]!.error), 'JOB_DESTROYED');
  },

  async 'those who await a duplicate, or watch a job, hear of its end'(rig) {
    const node = await rig.node();
    await rig.add('a', { key: 'k', watchers: [{ to: 'app', ticket: 'held' }] });
    await rig.add('b', { key: 'k', replyTo: 'app', ticket: 'duplicate' });
    await rig.add('plain');
    await node.claim();
    for (const name of ['a', 'plain'])
      assert.equal(await rig.command(name, { type: 'watch', watcher: { to: 'app', ticket: 'watch' } }), true);
    same(tickets((await node.end('a')).notices), ['duplicate', 'held', 'watch']);
    const { notices } = await node.report('plain', { type: 'end', ending: { state: 'completed' } });
    same(tickets(notices), ['watch']);
  },

  async 'watching a finished job gives its outcome at once, and an unknown one nothing'(rig) {
    const node = await rig.node();
    await rig.add('a');
    await node.claim();
    await node.end('a', { result: '7' });
    const watch = { type: 'watch', watcher: { to: 'app', ticket: 't' } } as const;
    same([await rig.command('a', watch), await rig.command('unknown', watch)], [true, false]);
    same(
      (await rig.shard.mail('app')).map(({ state, value }) => [state, value]),
      [['completed', '7']],
    );
  },

  async 'progress goes to those who want it'(rig) {
    const node = await rig.node();
    await rig.add('a', {
      replyTo: 'app',
      ticket: 'keen',
      wantsProgress: true,
      watchers: [{ to: 'app', ticket: 'not' }],
    });
    await node.claim();
    const { notices } = await node.report('a', { type: 'progress', value: '1' });
    same(
      notices.map(({ ticket, state, value }) => [ticket, state, value]),
      [['keen', 'running', '1']],
    );
  },

  async 'a recurring job gives notice of each run'(rig) {
    const node = await rig.node();
    await rig.add('a', { period: HOUR, replyTo: 'app' });
    for (const result of ['1', '2']) {
      await node.claim();
      has((await node.end('a', { result, next: 1 })).notices[0], { value: result, again: true });
    }
  },

  async 'a distributor is signalled unless the caller is linked to it'(rig) {
    const signals = await rig.listen();
    const sender = (await rig.open()).shards[rig.index]!;
    for (const to of ['linked', 'far']) {
      await rig.add(to, { replyTo: to });
      await sender.exchange({ commands: [{ id: rig.id(to), type: 'cancel' }], linked: ['linked'] });
    }
    const mail = (): unknown[] => signals.filter(({ type }) => type === 'mail');
    await until('it hears mail', () => mail().length);
    for (const signal of mail()) same(signal, { type: 'mail', shard: rig.index, to: 'far' });
  },
};

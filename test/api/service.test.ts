import { job, JR, service } from 'job-reactor';
import { expect, test } from 'vitest';
import { deploy } from '../faults/deployment.ts';
import { eachStorage, onCleanup, until } from '../support/index.ts';

class Base {
  ping() {
    return 'pong';
  }
}

class Mailer extends Base {
  readonly sent: unknown[] = [];
  readonly #from = 'shop';
  // It could not travel.
  readonly connection = new WeakMap();

  deliver(to: string, copies = 1, at?: Date) {
    this.sent.push({ from: this.#from, to, copies, at });
    return `sent to ${to}`;
  }

  bounce() {
    throw new Error('mailbox full');
  }
}

eachStorage((storage) => {
  /** Services and typed definitions enqueue through `JR`. */
  async function start() {
    const site = await deploy(storage);
    await site.app.stop();
    JR.configure({ ...site.settings, port: site.ports[0] });
    onCleanup(() => JR.stop());
    return `mailer-${storage.settings.namespace}`;
  }

  test('later() enqueues a method with its arguments, and the node calls it on its own object', async () => {
    const name = await start();
    const mailer = service(name, new Mailer());
    const { id } = await mailer.later({ keep: '1h' }).deliver('ada', undefined, new Date(5));

    expect(await JR.result(id)).toBe('sent to ada');
    expect(mailer.sent).toEqual([{ from: 'shop', to: 'ada', copies: 1, at: new Date(5) }]);
    expect(await JR.monitor().load(id)).toMatchObject({ name: `${name}.deliver` });
    expect(await JR.call(`${name}.ping`)).toBe('pong');
    expect(mailer.deliver('now')).toBe('sent to now');
  });

  test("later() takes enqueue options, and the service's options hold for every method", async () => {
    const mailer = service(await start(), new Mailer(), { maxAttempts: 2, backoff: 0, defaults: { queue: 'mail' } });
    const later = mailer.later({ after: '1h', unique: true });
    const { id } = await later.deliver('ada');
    expect(await later.deliver('ada')).toMatchObject({ id, duplicate: true });
    expect(await JR.monitor().load(id)).toMatchObject({ state: 'scheduled', queue: 'mail', args: { args: ['ada'] } });

    const bounced = await mailer.later().bounce();
    await until(async () => (await JR.monitor().load(bounced.id))?.state === 'failed');
    expect(await JR.monitor().load(bounced.id)).toMatchObject({ attempt: 2, lastError: { message: 'mailbox full' } });
    await expect(mailer.later().deliver((() => {}) as never)).rejects.toThrow('args[0]');
  });

  test("a definition's defaults apply, and give way to what the call says", async () => {
    const digest = job(await start(), { defaults: { queue: 'mail', priority: 5, after: '1h' } }, () => {});
    const runAt = new Date('2099-01-01T00:00:00Z');
    const { id } = await digest.enqueue({}, { priority: -1, runAt });

    expect(await JR.monitor().load(id)).toMatchObject({ queue: 'mail', priority: -1, runAt });
  });
});

test('a service needs methods, and none named later', () => {
  expect(() => service('empty', { size: 1 })).toThrow('has no methods');
  expect(() => service('clash', { later() {} })).toThrow('"later" of its own');
});

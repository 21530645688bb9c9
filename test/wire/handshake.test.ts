import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import threads from 'node:worker_threads';
import { describe, expect, it, vi } from 'vitest';
import { encodeFrame, Kind } from '../../dist/wire/frames.js';
import { PROTOCOL } from '../../dist/wire/handshake.js';
import { encodePacket } from '../../dist/wire/packet.js';
import { createAuthority } from '../support/certificates.ts';
import { range, startApp, startSite } from '../faults/support.ts';
import { RawPeer } from '../support/raw-peer.ts';
import { freePort, onCleanup, spawnJrNode } from '../support/index.ts';

const secret = 'correct horse battery staple';

async function serve(accept: (socket: net.Socket) => void): Promise<number> {
  const server = net.createServer(accept).listen(0, '127.0.0.1');
  onCleanup(() => server.close());
  await once(server, 'listening');
  return (server.address() as net.AddressInfo).port;
}

/** Passes bytes on to a port, and keeps them. */
async function startTap(port: number) {
  const seen: Buffer[] = [];
  const tapPort = await serve((client) => {
    const server = net.connect(port, '127.0.0.1');
    for (const socket of [client, server]) socket.on('data', (chunk: Buffer) => seen.push(chunk)).on('error', () => {});
    client.pipe(server).pipe(client);
  });
  return { address: `127.0.0.1:${tapPort}`, text: () => Buffer.concat(seen).toString('latin1') };
}

describe('with a secret', () => {
  it('a node that knows it gets jobs, and it is never sent or logged', async () => {
    const site = await startSite({ secret });
    const tap = await startTap(site.port);
    const node = await site.node('a', { via: tap.address });

    expect(await site.app.call('quick', { key: 'in the clear' })).toBe('in the clear');
    expect(tap.text()).toContain('in the clear');
    expect([tap.text(), node.output, ...site.app.messages].join()).not.toContain(secret);
  });

  it.each([
    ['another', secret, 'wrong', 'the secrets of the two ends differ'],
    ['none', secret, undefined, 'only one end has a secret'],
    ['one that the app lacks', undefined, secret, 'only one end has a secret'],
  ])('a node with %s exits, saying why, and gets no job', async (_, ours, theirs, reason) => {
    const site = await startSite({}, { secret: ours });
    await site.app.enqueue('quick', { key: 'job' });

    const args = ['--distributor', `127.0.0.1:${site.port}`];
    const node = spawnJrNode(args, { cwd: site.cwd, env: { JR_SECRET: theirs } });

    expect((await node.exited).code).toBeGreaterThan(0);
    expect(node.output).toContain(reason);
    expect(site.app.messages).toContainEqual(expect.stringContaining(reason));
    expect(site.started()).toEqual([]);
  });

  it('a proof is good for one handshake only', async () => {
    const site = await startSite({ secret });
    const [first, second] = [new RawPeer(site.port), new RawPeer(site.port)];
    first.greet({ secured: true });
    second.greet({ secured: true });
    const [{ nonce }] = await Promise.all([first.hear(), second.hear()]);
    const proof = createHmac('sha256', secret)
      .update(JSON.stringify(['dialler', 'n', nonce]))
      .digest('hex');

    first.say({ proof });
    second.say({ proof });

    expect(await first.hear()).toHaveProperty('session');
    expect(await second.hear()).toMatchObject({ refused: 'AUTH_FAILED' });
    await second.shutOut();
  });

  it('a node refuses a listener that only echoes its proof', async () => {
    const port = await serve(async (socket) => {
      const peer = new RawPeer(socket);
      await peer.hear();
      peer.greet({ role: 'distributor', secured: true });
      peer.say({ proof: (await peer.hear()).proof, session: 'session' });
    });

    const node = await startApp({ secret, distributors: `127.0.0.1:${port}` })
      .startNode()
      .then(({ stopped }) => stopped)
      .catch((error) => error);

    expect(node).toMatchObject({ code: 'AUTH_FAILED' });
  });

  it('a job that comes in place of the proof is not taken', async () => {
    const site = await startSite({ secret });
    const peer = new RawPeer(site.port);
    const job = { id: 'id', spec: { name: 'quick', queue: 'default', priority: 0 }, args: '{}' };

    peer.greet({ secured: true });
    peer.send(encodePacket([{ type: 'call', number: 0, method: 'enqueue', args: [], jobs: [job] }]));

    await peer.shutOut();
    expect(await site.app.monitor().load('id')).toBeUndefined();
  });

  it.each(['NAME_TAKEN', 'AUTH_FAILED', 'VERSION_MISMATCH'])(
    'a listening node outlives a caller that opens with the refusal %s',
    async (refused) => {
      const port = await freePort();
      const node = await startApp({ secret }).startNode({ listen: `127.0.0.1:${port}` });
      const peer = new RawPeer(port);

      peer.say({ refused, message: 'go away' });

      await peer.shutOut();
      expect(node.health()).toMatchObject({ ready: true });
    },
  );
});

describe('listening beyond loopback without a secret', () => {
  /** Both ways to a port are stubbed, so that even a broken guard opens none. */
  function stubBinding() {
    const refuse = function () {
      throw new Error('something was about to be bound');
    };
    const stubs = [
      vi.spyOn(net.Server.prototype, 'listen').mockImplementation(refuse),
      vi.spyOn(threads, 'Worker').mockImplementation(refuse),
    ];
    syncBuiltinESMExports();
    onCleanup(() => {
      for (const stub of stubs) stub.mockRestore();
      syncBuiltinESMExports();
    });
    return () => stubs.flatMap(({ mock }): unknown[] => mock.calls);
  }
  const refusal = { message: expect.stringMatching(/secret.*beyond loopback.*JR_SECRET/) };

  it.each(['0.0.0.0', '::', 'localhost.invalid'])(
    'is refused to an app on %s before anything is bound',
    async (host) => {
      const attempts = stubBinding();

      await expect(startApp({ host, port: 0 }).startDistributor()).rejects.toMatchObject(refusal);
      expect(attempts()).toEqual([]);
    },
  );

  it.each(['0.0.0.0:0', '[::]:0'])('is refused to a node on %s before anything is bound', async (listen) => {
    const attempts = stubBinding();

    await expect(startApp({}).startNode({ listen })).rejects.toMatchObject(refusal);
    expect(attempts()).toEqual([]);
  });

  it('is refused at once, even while Redis is away', async () => {
    const storage = `redis://127.0.0.1:${await serve((socket) => socket.destroy())}/0`;
    stubBinding();

    await expect(startApp({ storage }).startNode({ listen: '0.0.0.0:0' })).rejects.toMatchObject(refusal);
    await expect(startApp({ storage, host: '0.0.0.0', port: 0 }).startDistributor()).rejects.toMatchObject(refusal);
  });
});

describe('with tls', () => {
  const authority = createAuthority('ours');
  const stranger = createAuthority('theirs');
  const { ca } = authority;
  const mutual = { ca, ...authority.issue('app'), requestCert: true };
  const withTls = (tls: object) => ({ JR_TLS: JSON.stringify(tls) });

  it('jobs travel encrypted to a node that trusts the certificate', async () => {
    const site = await startSite({}, { tls: authority.issue('app') });
    const tap = await startTap(site.port);
    await site.node('a', { via: tap.address, env: withTls({ ca }) });

    expect(await site.app.call('quick', { key: 'confidential' })).toBe('confidential');
    expect(tap.text()).toMatch(/^(?!.*confidential).{500}/s);
  });

  it('a node with a client certificate gets jobs, and keeps one that blocks its event loop', async () => {
    const site = await startSite({ lease: '1.5s' }, { tls: mutual });
    await site.node('a', { env: withTls({ ca, ...authority.issue('node') }) });

    expect(await site.app.call('spin', { key: 'job', ms: 3000 })).toBe('job');
    expect(site.started()).toEqual(['job']);
  });

  it('an app dials a node that asks for its certificate', async () => {
    const listen = `127.0.0.1:${await freePort()}`;
    const site = await startSite({ tls: mutual }, { nodes: listen });
    await site.node('a', { args: ['--listen', listen] });

    expect(await site.app.call('quick', { key: 'job' })).toBe('job');
  });

  it.each([
    ['no certificate', withTls({ ca }), /certificate/],
    ['a certificate from another authority', withTls({ ca, ...stranger.issue('node') }), /certificate/],
    ['no trust in the app', withTls({ ca: stranger.ca, ...authority.issue('node') }), /certificate/],
    ['no tls', {}, /\btls\b/],
  ])('a node with %s is kept out, and a log says why', async (_, env, reason) => {
    const site = await startSite({}, { tls: mutual });
    await site.app.enqueue('quick', { key: 'job' });

    const node = spawnJrNode(['--distributor', `127.0.0.1:${site.port}`], { cwd: site.cwd, env });

    await vi.waitFor(() => expect([node.output, ...site.app.messages].join('\n')).toMatch(reason), 20_000);
    expect([site.app.nodes(), site.started()]).toEqual([[], []]);
  });

  it('an app cannot listen without a key', async () => {
    await expect(startApp({ tls: true, port: 0 }).startDistributor()).rejects.toThrow('needs a key and a cert');
  });

  it('a caller that has not finished its handshake does not keep a stopped app alive', async () => {
    const site = await startSite({}, { tls: mutual });
    const idle = new RawPeer(site.port);
    await site.node('a', { env: withTls(mutual) });
    const late = new RawPeer(site.port);
    await site.app.call('quick', { key: 'job' });

    await site.app.stop();

    await Promise.all([idle.shutOut(2000), late.shutOut(2000)]);
  });
});

describe('a handshake', () => {
  it('that is silent or drips is closed at its deadline, on TCP and TLS, while others are served', async () => {
    const site = await startSite();
    const secure = await startApp({ port: 0, tls: createAuthority('ours').issue('app') }).startDistributor();
    const silent = [...range(50).map(() => new RawPeer(site.port)), new RawPeer(secure.port!)];
    const dripping = [new RawPeer(site.port), new RawPeer(secure.port!)];
    dripping[0]!.socket.write(encodeFrame(Kind.handshake, 0, 0, Buffer.alloc(4000)).subarray(0, 20));
    // The header of a TLS record of 4,096 bytes.
    dripping[1]!.socket.write(Buffer.from('1603011000', 'hex'));
    const drip = setInterval(() => dripping.forEach(({ socket }) => socket.write(' ')), 100);
    onCleanup(() => clearInterval(drip));

    await site.node('a');
    expect(await site.app.call('quick', { key: 'job' })).toBe('job');

    await Promise.all([...silent, ...dripping].map((peer) => peer.shutOut(10_000)));
  });

  it('of over 4,096 bytes is closed on its header alone', async () => {
    const site = await startSite();
    const peer = new RawPeer(site.port);

    peer.socket.write(encodeFrame(Kind.handshake, 0, 0, Buffer.alloc(4097)).subarray(0, 13));

    await peer.shutOut();
    expect(site.app.messages).toContainEqual(expect.stringContaining('4097 bytes, and the limit is 4096'));
  });

  const bothVersions = new RegExp(`protocol ${PROTOCOL + 1} .* protocol ${PROTOCOL}`);

  it('in another protocol version is refused by an app, naming both', async () => {
    const site = await startSite();
    const peer = new RawPeer(site.port);

    peer.greet({ protocol: PROTOCOL + 1 });

    expect(await peer.hear()).toEqual({ refused: 'VERSION_MISMATCH', message: expect.stringMatching(bothVersions) });
    await peer.shutOut();
    expect(site.app.messages).toContainEqual(expect.stringMatching(bothVersions));
  });

  it('in another protocol version ends a new node, naming both', async () => {
    const { cwd } = await startSite();
    const port = await serve((socket) => new RawPeer(socket).greet({ role: 'distributor', protocol: PROTOCOL + 1 }));

    const node = spawnJrNode(['--distributor', `127.0.0.1:${port}`], { cwd });

    expect((await node.exited).code).toBeGreaterThan(0);
    expect(node.output).toMatch(bothVersions);
  });

  it('with a server that is not ours tells the node to check the port', async () => {
    const { cwd } = await startSite();
    const port = await serve((socket) => socket.on('error', () => {}).end('HTTP/1.1 400 Bad Request\r\n\r\n'));

    await spawnJrNode(['--distributor', `127.0.0.1:${port}`], { cwd }).waitForOutput('check the port');
  });
});

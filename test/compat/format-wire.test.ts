// Old and new processes mix during a deploy, so what protocol 1 sends must always be understood.
import { createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { JobReactor } from 'job-reactor';
import { expect, test } from 'vitest';
import { decodePacket, encodePacket } from '../../dist/wire/packet.js';
import { freePort, onCleanup, until } from '../support/index.ts';

const fixture = JSON.parse(readFileSync(new URL('../fixtures/format-1/wire.json', import.meta.url), 'utf8'));
const bytes = (hex: string) => Buffer.from(hex, 'hex');

test.each<any>(fixture.packets)(
  'a $message.type message of protocol 1 is read and written alike',
  ({ hex, message }) => {
    const decoded = decodePacket(bytes(hex));
    expect(decoded).toEqual([message]);
    expect(decodePacket(encodePacket(decoded))).toEqual([message]);
  },
);

test('a node of protocol 1 links with a secret, and is sent a job', async () => {
  const secret = 'a secret that both ends have';
  const port = await freePort();
  const app = new JobReactor({ port, secret, logLevel: 'silent', enqueueTimeout: 1 });
  onCleanup(() => app.stop());
  await app.startDistributor();
  let heard = Buffer.alloc(0);
  const socket = connect(port, '127.0.0.1').on('data', (chunk) => (heard = Buffer.concat([heard, chunk])));
  onCleanup(() => socket.destroy());
  const nextFrame = async () => {
    await until(() => heard.length >= 13 && heard.length >= 13 + heard.readUInt32BE(0));
    const frame = heard.subarray(0, 13 + heard.readUInt32BE(0));
    heard = heard.subarray(frame.length);
    return { kind: frame[4], body: frame.subarray(13) };
  };

  socket.write(bytes(fixture.greeting));
  const greeting = JSON.parse(String((await nextFrame()).body));
  expect(greeting).toMatchObject({ protocol: 1, role: 'distributor', secured: true });
  const proofOf = (side: string) =>
    createHmac('sha256', secret).update(`["${side}","fixed-nonce","${greeting.nonce}"]`).digest('hex');
  const proof = Buffer.from(JSON.stringify({ proof: proofOf('dialler') }));
  socket.write(Buffer.concat([Buffer.from([0, 0, 0, proof.length, 1]), Buffer.alloc(8), proof]));
  expect(JSON.parse(String((await nextFrame()).body)).proof).toBe(proofOf('listener'));

  socket.write(bytes(fixture.helloFrame));
  await until(() => app.nodes().length > 0);
  expect(app.nodes()).toMatchObject([{ name: 'worker_1', free: 100, jobs: ['greet', 'merge'] }]);
  app.enqueue('greet', { name: 'Ada' }).catch(() => {});
  const sent = await until(async () => {
    const { kind, body } = await nextFrame();
    return kind === 3 && decodePacket(body).find(({ type }) => type === 'jobs');
  });
  expect(sent).toMatchObject({ jobs: [{ spec: { name: 'greet' }, args: '{"name":"Ada"}' }] });
});

// A signed webhook, sent to a receiver that is busy the first time and checks the signature as a customer would.
import { randomBytes } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { JR } from 'job-reactor';
import { webhookJob } from 'job-reactor/webhook';
import { Webhook } from 'standardwebhooks';
import { serve } from './serve.mjs';

const secret = `whsec_${randomBytes(32).toString('base64')}`;

let requests = 0;
const receiver = await serve(async (request, response) => {
  if (++requests === 1) {
    console.log('receiver: busy, come back in a second');
    return response.writeHead(503, { 'retry-after': '1' }).end();
  }
  try {
    const event = new Webhook(secret).verify(await text(request), request.headers);
    console.log(`receiver: verified ${event.type} for order ${event.order}`);
    response.writeHead(204).end();
  } catch {
    response.writeHead(401).end();
  }
});

// Addresses that are not public are refused, unless they are listed.
const notify = webhookJob('notify', { secret, allowPrivate: '127.0.0.1' });

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'error' });
await JR.startNode({ name: 'worker_1' });

const { status } = await notify.call({ url: `${receiver}/hooks`, body: { type: 'order.paid', order: 17 } });
console.log(`delivered with ${status} after ${requests} requests`);
await JR.stop();

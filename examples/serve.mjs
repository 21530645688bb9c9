import { once } from 'node:events';
import { createServer } from 'node:http';

/** A web server on loopback, which stands in for the internet and does not keep the process alive. */
export async function serve(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1').unref();
  server.on('connection', (socket) => socket.unref());
  await once(server, 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

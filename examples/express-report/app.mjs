// An Express app that has a node render a report, and streams the progress and the result to the browser.
import { join } from 'node:path';
import express from 'express';
import { JR } from 'job-reactor';
import { report } from './reactor_jobs/report.mjs';

const app = express();

app.get('/', (_request, response) => response.sendFile(join(import.meta.dirname, 'index.html')));

// oxlint-disable-next-line oxc/no-async-endpoint-handlers -- Express 5 handles a rejection
app.get('/report', async (request, response) => {
  response.type('text/event-stream').flushHeaders();
  const send = (event, data) => response.write(`event: ${event}\ndata: ${JSON.stringify(data)}\n\n`);

  // Closing the tab cancels the job, on whichever node runs it.
  const visitor = new AbortController();
  response.on('close', () => visitor.abort());
  try {
    const options = { signal: visitor.signal, onProgress: (share) => send('progress', share) };
    send('done', await report.call({ limit: Number(request.query.limit) }, options));
  } catch (error) {
    send('failed', error.message);
  }
  response.end();
});

await JR.startDistributor();
const server = app.listen(Number(process.env.PORT ?? 3000), process.env.BIND ?? '127.0.0.1', (error) => {
  if (error) throw error;
  console.log(`Open http://127.0.0.1:${server.address().port}`);
});

process.once('SIGTERM', async () => {
  server.close();
  await JR.stop();
  server.closeAllConnections();
});

import { connect } from 'node:net';

const PATIENCE = 1000;

/** Whether the thread that keeps a listening node's lease says that a job is blocking the node's event loop. */
export function probeLiveness(host: string, { port, word }: { port: number; word: string }): Promise<boolean> {
  return new Promise((resolve) => {
    let said = '';
    const socket = connect({ host, port, signal: AbortSignal.timeout(PATIENCE) }).unref();
    socket.on('data', (chunk) => (said += chunk.toString()).length >= word.length && socket.destroy());
    socket.on('error', () => {}).on('close', () => resolve(said === word));
  });
}

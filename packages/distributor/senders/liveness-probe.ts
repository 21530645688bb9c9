import { connect } from 'node:net';

const TIMEOUT = 1000;

/**
 * Whether a silent node is alive, and only has its event loop blocked by a job. A node that listens for distributors
 * has a thread that answers on `port` with `word` for as long as that is so.
 */
export function probeLiveness(host: string, { port, word }: { port: number; word: string }): Promise<boolean> {
  return new Promise((resolve) => {
    let answer = '';
    const socket = connect({ host, port, signal: AbortSignal.timeout(TIMEOUT) }).unref();
    socket.on('data', (chunk) => {
      answer += chunk.toString();
      if (answer.length >= word.length) socket.destroy();
    });
    // An error is followed by 'close'.
    socket.on('error', () => {});
    socket.on('close', () => resolve(answer === word));
  });
}

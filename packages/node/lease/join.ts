// A starting node's first exchange, which registers its name with storage and begins its lease.
import { setTimeout as sleep } from 'node:timers/promises';
import { JobReactorError, show } from '../../core/index.ts';
import type { Connection } from '../../storage/index.ts';
import type { Exchanger } from '../exchange/exchanger.ts';

const RETRY_AFTER = 200;
/** Time for storage to notice that a lease has lapsed. */
const LAPSE_MARGIN = 2000;

interface JoinOptions {
  name: string;
  lease: number;
  connection: Connection;
  signal: AbortSignal;
}

/**
 * Rejects with `NAME_TAKEN` if a live node has the name. One that has it but stays silent may be this same node
 * before a crash, so its lease is waited out.
 */
export async function joinStorage(exchanger: Exchanger, options: JoinOptions): Promise<void> {
  const { name, lease, connection, signal } = options;
  const aborted = new Promise((resolve) => signal.addEventListener('abort', resolve, { once: true }));
  const giveUpAt = Date.now() + lease + LAPSE_MARGIN;
  let firstHeardAt: number | undefined;
  for (;;) {
    exchanger.join();
    await Promise.race([exchanger.until(() => exchanger.idle || exchanger.failure !== undefined), aborted]);
    if (exchanger.failure) throw exchanger.failure;

    const heardAt = exchanger.nameTakenAt;
    if (heardAt === undefined) {
      if (exchanger.idle) return;
      throw new JobReactorError('STORAGE_UNAVAILABLE', connection.problem() ?? 'storage does not answer');
    }
    firstHeardAt ??= heardAt;
    const isOtherAlive = heardAt > firstHeardAt;
    if (isOtherAlive || Date.now() > giveUpAt || signal.aborted) {
      throw new JobReactorError(
        'NAME_TAKEN',
        `another node named ${show(name)} is running on this storage; give each node a name of its own`,
      );
    }
    await sleep(RETRY_AFTER);
  }
}

import { setTimeout as sleep } from 'node:timers/promises';
import { JobReactorError, show } from '../../core/index.ts';
import type { Connection } from '../../storage/index.ts';
import type { Exchanger } from '../exchange/exchanger.ts';

interface Claim {
  name: string;
  lease: number;
  connection: Connection;
  signal: AbortSignal;
}

/** Joins storage. A namesake that is there but silent may be this node's last life, so its lease is waited out. */
export async function joinStorage(exchanger: Exchanger, { name, lease, connection, signal }: Claim): Promise<void> {
  const aborted = new Promise((resolve) => signal.addEventListener('abort', resolve, { once: true }));
  const giveUpAt = Date.now() + lease;
  for (let heardAt: number | undefined; ; heardAt = exchanger.nameTakenAt) {
    exchanger.join();
    await Promise.race([exchanger.changed.until(() => exchanger.idle || exchanger.failure !== undefined), aborted]);
    if (exchanger.failure) throw exchanger.failure;
    if (exchanger.idle && exchanger.nameTakenAt === undefined) return;
    if (exchanger.nameTakenAt === undefined)
      throw new JobReactorError('STORAGE_UNAVAILABLE', connection.problem() ?? 'storage does not answer');
    if (
      (heardAt !== undefined && heardAt !== exchanger.nameTakenAt) ||
      Date.now() > giveUpAt + 2000 ||
      signal.aborted
    ) {
      throw new JobReactorError(
        'NAME_TAKEN',
        `another node named ${show(name)} is running on this storage; give each node a name of its own`,
      );
    }
    await sleep(200);
  }
}

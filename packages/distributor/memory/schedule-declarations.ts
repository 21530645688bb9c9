// A schedule outlives the app that declared it, on whichever memory node it was given to. An app that boots knows
// nothing of that, and would make a second one on the first node to link.
import { setTimeout as sleep } from 'node:timers/promises';
import { isFinal, realTime } from '../../core/index.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { Peer } from '../senders/node-link.ts';

const LOOK_AGAIN = 10;

/** The memory node that has this unfinished job. Undefined once all have said no, or after `patience`. */
export async function findOnNodes(
  id: string,
  fleet: Fleet,
  expectsNodes: () => boolean,
  patience: number,
): Promise<Peer | undefined> {
  const deadline = realTime.now() + patience;
  const answers = new Map<Peer, boolean | undefined>();
  const ask = async (peer: Peer): Promise<void> => {
    answers.set(peer, undefined);
    const [job] = await peer.sources[0]!.load([id]).catch(() => []);
    answers.set(peer, !!job && !isFinal(job.status.state));
  };
  for (; realTime.now() < deadline; await sleep(LOOK_AGAIN)) {
    const peers = [...fleet.peers].filter(({ mirror }) => mirror);
    for (const peer of peers) if (!answers.has(peer)) void ask(peer);
    const home = peers.find((peer) => answers.get(peer));
    if (home || (!expectsNodes() && peers.every((peer) => answers.get(peer) === false))) return home;
  }
  return undefined;
}

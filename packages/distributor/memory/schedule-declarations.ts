// A schedule outlives the app that declared it, on whichever memory node it was given to. An app that boots knows
// nothing of that, and would make a second one on the first node to link.
import { setTimeout as sleep } from 'node:timers/promises';
import { isFinal, realTime } from '../../core/index.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { NodeLink } from '../senders/node-link.ts';

const LOOK_AGAIN = 10;

/** The memory node that has this unfinished job. Undefined once all have said no, or after `patience`. */
export async function findOnNodes(
  id: string,
  fleet: Fleet,
  expectsNodes: () => boolean,
  patience: number,
): Promise<NodeLink | undefined> {
  const deadline = realTime.now() + patience;
  const answers = new Map<NodeLink, boolean | undefined>();
  const ask = async (link: NodeLink): Promise<void> => {
    answers.set(link, undefined);
    const [job] = await link.sources[0]!.load([id]).catch(() => []);
    answers.set(link, !!job && !isFinal(job.status.state));
  };
  for (; realTime.now() < deadline; await sleep(LOOK_AGAIN)) {
    const links = [...fleet.links].filter(({ replica }) => replica);
    for (const link of links) if (!answers.has(link)) void ask(link);
    const home = links.find((link) => answers.get(link));
    if (home || (!expectsNodes() && links.every((link) => answers.get(link) === false))) return home;
  }
  return undefined;
}

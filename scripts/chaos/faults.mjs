// What the run does to the lab. A fault that may cost a node its jobs names that node as its `victim`.
// No other fault excuses a second run of any job.
import { setTimeout as sleep } from 'node:timers/promises';

async function breakLinks(links, how, ms) {
  for (const link of links) link[how]();
  await sleep(ms);
  for (const link of links) link.heal();
}

async function restart(target, how, ms) {
  await target[how]();
  await sleep(ms);
  await target.start();
}

/** Each draws its choices from `random` and returns `{ span, victim, strike }`. `span` is about how long it lasts. */
const ANYWHERE = {
  'kill a node': ({ node, random }) => {
    const ms = random.between(0, 1000);
    return { span: ms + 1000, victim: node, strike: () => restart(node, 'kill', ms) };
  },
  'deploy a node': ({ node }) => ({ span: 1500, strike: () => restart(node, 'stop', 0) }),
  'freeze a node briefly': ({ node, brief }) => ({ span: brief, strike: () => node.freezeFor(brief) }),
  'freeze a node past its lease': ({ node, long }) => ({
    span: long,
    victim: node,
    strike: () => node.freezeFor(long),
  }),
  'freeze an app': ({ lab, random, long }) => {
    const app = random.pick(lab.apps);
    return { span: long, strike: () => app.freezeFor(long) };
  },
  'cut every link mid-stream': ({ lab, random }) => {
    const rounds = Array.from({ length: 3 }, () => lab.links.map(() => random.between(0, 3000)));
    const strike = async () => {
      for (const offsets of rounds) {
        lab.links.forEach(({ link }, index) => link.cutAfter(offsets[index]));
        await sleep(400);
      }
      for (const { link } of lab.links) link.heal();
    };
    return { span: 1200, strike };
  },
  'sever one link of a node': ({ lab, node, random, long }) => {
    const link = random.pick(lab.linksOf(node));
    return { span: long, victim: node, strike: () => breakLinks([link], 'sever', long) };
  },
  'stall all links of a node': ({ lab, node, long }) => ({
    span: long,
    victim: node,
    strike: () => breakLinks(lab.linksOf(node), 'stall', long),
  }),
};

const ON_REDIS = {
  'restart Redis': ({ lab, brief }) => ({ span: brief, strike: () => restart(lab.redis, 'stop', brief) }),
  'kill Redis': ({ lab, long }) => ({ span: long, strike: () => restart(lab.redis, 'kill', long) }),
  'kill Redis and a node': ({ lab, node, brief }) => ({
    span: brief + 1000,
    victim: node,
    strike: () => Promise.all([restart(lab.redis, 'kill', brief), restart(node, 'kill', 0)]),
  }),
  'kill the app that has storage': ({ lab }) => ({
    span: 1000,
    killedApp: lab.apps[0],
    strike: () => restart(lab.apps[0], 'kill', 0),
  }),
};

/** Dealt like cards: every kind comes once before any comes again. */
export function planFaults(lab, random, rounds) {
  const kinds = Object.entries({ ...ANYWHERE, ...(lab.redis && ON_REDIS) });
  const { lease } = lab.options;
  return Array.from({ length: rounds }, () => random.shuffle(kinds))
    .flat()
    .map(([name, draw]) => {
      const node = random.pick(lab.nodes);
      const [brief, long] = [random.between(100, lease / 4), lease + random.between(500, 1500)];
      return { name, lead: random.between(300, 700), ...draw({ lab, random, node, brief, long }) };
    });
}

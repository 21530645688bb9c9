// What the run does to the lab. A fault that may cost a node its jobs names that node as its `victim`.
// No other fault excuses a second run of any job.
import { setTimeout as sleep } from 'node:timers/promises';

/** @import { Lab } from './lab.mjs' */
/** @import { Link } from './link.mjs' */
/** @import { ManagedProcess } from './process.mjs' */
/** @import { Random } from './random.mjs' */
/**
 * @typedef {object} Fault
 * @property {() => Promise<unknown>} strike Breaks something, and resolves once it is mended.
 * @property {number} span About how long that takes.
 * @property {ManagedProcess} [victim]
 * @property {ManagedProcess} [killedApp]
 */

/**
 * @typedef {object} Choices What a fault is made from.
 * @property {Lab} lab
 * @property {Random} random
 * @property {ManagedProcess} node A node picked at random.
 * @property {number} brief A time well within a lease.
 * @property {number} long A time past the end of a lease.
 */

/** Each large job fits under the cap on requests, and a few together do not. Much larger args would travel alone. */
const LARGE_JOBS = { largeJobs: 150, bytes: 12_000 };
const MAX_REQUEST_BYTES = 50_000;
const SLOW_BYTES_PER_SECOND = 100_000;

/**
 * Restricts the links for a while, and has each app send large jobs meanwhile.
 * @param {Lab} lab
 * @param {Link[]} links
 * @param {(link: Link) => void} restrict
 * @param {number} ms
 */
async function restrictLinks(lab, links, restrict, ms) {
  links.forEach(restrict);
  for (const app of lab.apps) app.send(LARGE_JOBS);
  await sleep(ms);
  for (const link of links) link.heal();
}

/**
 * @param {Lab} lab
 * @param {() => Promise<unknown>} meanwhile
 */
async function denyCommands(lab, meanwhile) {
  await lab.setAcl(['-pubsub', '-function', '-fcall', '-fcall_ro', 'resetchannels']);
  await meanwhile();
  await lab.setAcl(['+@all', 'allchannels']);
}

/**
 * @param {Link[]} links
 * @param {'sever' | 'stall'} how
 * @param {number} ms
 */
async function breakLinks(links, how, ms) {
  for (const link of links) link[how]();
  await sleep(ms);
  for (const link of links) link.heal();
}

/**
 * @param {ManagedProcess} target
 * @param {'stop' | 'kill'} how
 * @param {number} ms
 */
async function restart(target, how, ms) {
  await target[how]();
  await sleep(ms);
  await target.start();
}

/**
 * The faults for either storage.
 * @type {Record<string, (choices: Choices) => Fault>}
 */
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
  'slow all links of a node': ({ lab, node, long }) => ({
    span: long,
    victim: node,
    strike: () => restrictLinks(lab, lab.linksOf(node), (link) => link.slowTo(SLOW_BYTES_PER_SECOND), long),
  }),
};

/**
 * @param {ManagedProcess} redis
 * @returns {Record<string, (choices: Choices) => Fault>}
 */
const redisFaults = (redis) => ({
  'restart Redis': ({ brief }) => ({ span: brief, strike: () => restart(redis, 'stop', brief) }),
  'kill Redis': ({ long }) => ({ span: long, strike: () => restart(redis, 'kill', long) }),
  'kill Redis and a node': ({ node, brief }) => ({
    span: brief + 1000,
    victim: node,
    strike: () => Promise.all([restart(redis, 'kill', brief), restart(node, 'kill', 0)]),
  }),
  'cap the size of requests': ({ lab, long }) => ({
    span: long,
    strike: () => restrictLinks(lab, lab.linksOf(redis), (link) => link.capRequests(MAX_REQUEST_BYTES), long),
  }),
  'deny commands': ({ lab, long }) => ({ span: long, strike: () => denyCommands(lab, () => sleep(long)) }),
  'deny commands and kill a node': ({ lab, node, long }) => ({
    span: long + 1000,
    victim: node,
    strike: () => denyCommands(lab, () => restart(node, 'kill', long)),
  }),
  'kill the app that has storage': ({ lab }) => ({
    span: 1000,
    killedApp: lab.apps[0],
    strike: () => restart(lab.apps[0], 'kill', 0),
  }),
});

/**
 * Shuffles the faults so that every kind comes once in each round. `lead` is the calm before a fault.
 * @param {Lab} lab
 * @param {Random} random
 * @param {{ rounds: number, lease: number }} options
 */
export function planFaults(lab, random, { rounds, lease }) {
  const kinds = Object.entries({ ...ANYWHERE, ...(lab.redis && redisFaults(lab.redis)) });
  return Array.from({ length: rounds }, () => random.shuffle(kinds))
    .flat()
    .map(([name, draw]) => {
      const node = random.pick(lab.nodes);
      const brief = random.between(100, lease / 4);
      const long = lease + random.between(500, 1500);
      return { name, lead: random.between(300, 700), ...draw({ lab, random, node, brief, long }) };
    });
}

// The chaos run. docs/guarantees.md describes its method.
import { appendFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Monitor } from 'job-reactor/monitor';
import { planFaults } from './faults.mjs';
import { followJournals, noteFailure } from './journal.mjs';
import { CONCURRENCY, Lab } from './lab.mjs';
import { readOptions, USAGE } from './options.mjs';
import { seeded } from './random.mjs';
import { Tally } from './tally.mjs';

/** Jobs that are still missing once nothing has happened for this long are lost. */
const QUIET_MS = 20_000;

class Run {
  #tally = new Tally();
  #options;
  #lab;
  #readJournals;
  /** How many jobs each app has been asked for. */
  #requested = new Map();

  constructor(options) {
    this.#options = options;
    this.#lab = new Lab(options);
    this.#readJournals = followJournals(options.directory, this.#tally.hear);
  }

  async perform() {
    const { jobs, seed, rounds, storage, shards } = this.#options;
    const lab = this.#lab;
    // A little at a time, since the links pass nothing while this process is busy.
    const reading = setInterval(this.#readJournals, 100);
    try {
      await lab.start();
      const monitor = lab.redis && (await Monitor.connect(lab.redisUrl));
      const startedAt = performance.now();
      const faults = planFaults(lab, seeded(seed), rounds);
      const total = faults.reduce((sum, { lead, span }) => sum + lead + span, 0);
      let [elapsed, requested] = [0, 0];
      for (const fault of faults) {
        elapsed += fault.lead + fault.span;
        const share = Math.round((jobs * elapsed) / total) - requested;
        requested += share;
        this.#requestFromBoth(share, fault.lead + fault.span);
        await sleep(fault.lead);
        await this.#strike(fault);
      }
      // With no faults to pace them, 5,000 a second.
      this.#requestFromBoth(jobs - requested, (jobs - requested) / 5);
      const problems = await this.#finish(monitor);
      const onRedis = storage === 'redis';
      const result = this.#tally.judge({
        slots: onRedis ? CONCURRENCY * shards : Infinity,
        shards,
        stepsAreDurable: onRedis,
      });
      if (result.acknowledged !== jobs) problems.push(`${result.acknowledged} of ${jobs} jobs were acknowledged`);
      const seconds = Math.round((performance.now() - startedAt) / 1000);
      return { faults: faults.length, seconds, ...result, problems: [...result.problems, ...problems] };
    } finally {
      clearInterval(reading);
      await lab.close();
    }
  }

  #requestFromBoth(jobs, span) {
    const [a, b] = this.#lab.apps;
    this.#request(a, Math.ceil(jobs / 2), span);
    this.#request(b, Math.floor(jobs / 2), span);
  }

  #request(app, jobs, span) {
    this.#requested.set(app, (this.#requested.get(app) ?? 0) + jobs);
    app.send({ jobs, span });
  }

  #unansweredBy(app) {
    return this.#requested.get(app) - this.#tally.answeredFor(app.name);
  }

  async #strike({ name, victim, killedApp, strike }) {
    const { directory, json } = this.#options;
    const [from, life] = [Date.now(), (victim ?? killedApp)?.life];
    const line = life ? `${name} (${life})` : name;
    if (!json) console.log(`  ${line}`);
    await strike();
    appendFileSync(join(directory, 'faults.log'), `${from} ${Date.now()} ${line}\n`);
    if (victim) this.#tally.struck(life, from, Date.now());
    if (!killedApp) return;
    // What had no receipt was never promised, so the app's next life makes up the number with new jobs.
    this.#tally.appKilled(life);
    this.#readJournals();
    killedApp.send({ jobs: this.#unansweredBy(killedApp), span: 0 });
  }

  /** Not every job has a feedback to say that it failed. */
  async #collectFailures(monitor) {
    const note = (event, job, detail) => this.#tally.hear({ event, job, detail });
    for (const { id, args, lastError } of (await monitor.list({ state: 'failed' })).jobs) {
      noteFailure(note, args, lastError);
      await monitor.destroy(id);
    }
  }

  /** Waits for the last job, stops the apps and nodes, and returns what was amiss with them or with storage. */
  async #finish(monitor) {
    const lab = this.#lab;
    const tally = this.#tally;
    let left = [];
    for (let lines = -1, heardAt = performance.now(); performance.now() - heardAt < QUIET_MS; await sleep(250)) {
      if (tally.lines !== lines) [lines, heardAt] = [tally.lines, performance.now()];
      const { failed, ...others } = (await monitor?.counts()) ?? {};
      left = Object.entries(others).filter(([, count]) => count !== 0);
      if (failed > 0) await this.#collectFailures(monitor);
      // A memory node that stopped before it learnt of its lost lease would hand back jobs that have run elsewhere.
      const appsAreDone = lab.apps.every((app) => this.#unansweredBy(app) === 0 && tally.isLinked(app.life));
      if (left.length === 0 && appsAreDone && tally.settled) break;
    }
    await monitor?.close();
    await Promise.all(lab.nodes.map((node) => node.stop()));
    await Promise.all(lab.apps.map((app) => app.stop()));
    this.#readJournals();
    return [
      ...left.map(([state, count]) => `Redis still counts ${count} jobs as ${state}`),
      ...lab.processes.flatMap(({ unexpectedExits }) => unexpectedExits),
    ];
  }
}

function print({ faults, seconds, acknowledged, run, failed, lost, repeated, inFlight, feedbacks, problems }) {
  const rows = {
    acknowledged,
    run,
    'failed as suspects': failed,
    lost,
    repeated,
    'in flight at faults': inFlight,
    feedbacks,
    faults,
    seconds,
  };
  console.log();
  for (const [label, figure] of Object.entries(rows))
    console.log(`${label.padEnd(20)}${figure.toLocaleString('en').padStart(10)}`);
  console.log(problems.length === 0 ? '\nPassed.' : `\nFAILED:\n${problems.map((line) => `  ${line}`).join('\n')}`);
}

async function main() {
  const options = readOptions(process.argv.slice(2));
  if (options.help) return console.log(USAGE);
  const { jobs, storage, seed, json, keep } = options;
  if (!json) console.log(`${jobs.toLocaleString('en')} jobs on ${storage}, seed ${seed}`);
  const directory = mkdtempSync(join(tmpdir(), 'jr-chaos-'));
  const result = await new Run({ ...options, directory }).perform().catch((error) => {
    throw new Error(`${error.message}; the logs are in ${directory}`);
  });
  if (json) console.log(JSON.stringify({ storage, seed, ...result }));
  else print(result);
  if (result.problems.length > 0) process.exitCode = 1;
  if (result.problems.length > 0 || keep) console.error(`The logs and journals are in ${directory}`);
  else rmSync(directory, { recursive: true });
}

// Through `exit`, which ends the processes that the run started.
process.once('SIGINT', () => process.exit(130)).once('SIGTERM', () => process.exit(143));
await main().catch((error) => {
  console.error(`chaos: ${error.message}`);
  process.exit(2);
});

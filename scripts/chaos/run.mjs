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

/** @import { Fault } from './faults.mjs' */
/** @import { Args } from './jobs/jobs.mjs' */
/** @import { Note } from './journal.mjs' */
/** @import { Options } from './options.mjs' */
/** @import { ManagedProcess } from './process.mjs' */

/** Jobs that are still missing once nothing has happened for this long are lost. */
const QUIET_MS = 20_000;

class Run {
  #tally = new Tally();
  #options;
  #lab;
  #readJournals;
  /**
   * How many jobs each app has been asked for.
   * @type {Map<ManagedProcess, number>}
   */
  #requested = new Map();

  /** @param {Options & { directory: string }} options */
  constructor(options) {
    this.#options = options;
    this.#lab = new Lab(options);
    this.#readJournals = followJournals(options.directory, this.#tally.hear);
  }

  async perform() {
    const { jobs, seed, storage, shards } = this.#options;
    const lab = this.#lab;
    // Read often and little, since the links run in this process and pass nothing while it is busy.
    const reading = setInterval(this.#readJournals, 100);
    try {
      await lab.start();
      const monitor = lab.redis && (await Monitor.connect(lab.redisUrl));
      const startedAt = performance.now();
      const faults = planFaults(lab, seeded(seed), this.#options);
      const total = faults.reduce((sum, { lead, span }) => sum + lead + span, 0);
      let elapsed = 0;
      let requested = 0;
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

  /**
   * @param {number} jobs
   * @param {number} span
   */
  #requestFromBoth(jobs, span) {
    const [a, b] = this.#lab.apps;
    this.#request(a, Math.ceil(jobs / 2), span);
    this.#request(b, Math.floor(jobs / 2), span);
  }

  /**
   * @param {ManagedProcess} app
   * @param {number} jobs
   * @param {number} span
   */
  #request(app, jobs, span) {
    this.#requested.set(app, (this.#requested.get(app) ?? 0) + jobs);
    app.send({ jobs, span });
  }

  /**
   * How many of the jobs that this app was asked for have neither a receipt nor a rejection yet.
   * @param {ManagedProcess} app
   */
  #unansweredBy(app) {
    return (this.#requested.get(app) ?? 0) - this.#tally.answeredFor(app.name);
  }

  /** @param {Fault & { name: string }} fault */
  async #strike({ name, victim, killedApp, strike }) {
    const { directory, json } = this.#options;
    const from = Date.now();
    // Taken before the strike, since a restart begins a new life.
    const life = (victim ?? killedApp)?.life ?? '';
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

  /**
   * Reads the failed jobs from Redis, since not every job has a feedback to say that it failed.
   * @param {Monitor} monitor
   */
  async #collectFailures(monitor) {
    /** @type {Note} */
    const note = (event, job, detail) =>
      this.#tally.hear({ event, job, detail: String(detail), at: Date.now(), life: '' });
    for (const { id, args, lastError } of (await monitor.list({ state: 'failed' })).jobs) {
      noteFailure(note, /** @type {Args} */ (args), lastError ?? { message: 'no error was stored' });
      await monitor.destroy(id);
    }
  }

  /**
   * Waits for the last job, stops the apps and nodes, and returns what was amiss with them or with storage.
   * @param {Monitor | undefined} monitor
   */
  async #finish(monitor) {
    const lab = this.#lab;
    const tally = this.#tally;
    /** @type {Array<[state: string, count: number]>} */
    let left = [];
    let lines = -1;
    let heardAt = performance.now();
    while (performance.now() - heardAt < QUIET_MS) {
      if (tally.lines !== lines) {
        lines = tally.lines;
        heardAt = performance.now();
      }
      const { failed = 0, ...others } = (await monitor?.counts()) ?? {};
      left = Object.entries(others).filter(([, count]) => count !== 0);
      if (monitor && failed > 0) await this.#collectFailures(monitor);
      const appsAreDone = lab.apps.every((app) => this.#unansweredBy(app) === 0);
      if (left.length === 0 && appsAreDone && tally.settled) break;
      await sleep(250);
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

/** @param {Awaited<ReturnType<Run['perform']>>} result */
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

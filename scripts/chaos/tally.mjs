// Judges a run from the journals alone.

/** @import { Entry } from './journal.mjs' */
/**
 * @typedef {object} Run One attempt at a job.
 * @property {string} life The node process that ran it.
 * @property {number} startedAt
 * @property {number} [endedAt]
 * @property {Array<{ index: number, at: number }>} steps
 */

/**
 * @typedef {object} Job What the journals say of one job.
 * @property {string} number
 * @property {Run[]} runs
 * @property {number[]} feedbacks When each came.
 * @property {string} [app] The life of the app that got its receipt.
 * @property {boolean} [awaited] Whether it should send a feedback.
 * @property {string} [failure]
 */

/** @typedef {{ life: string, from: number, to: number }} NodeFault A fault that may have cost a node its jobs. */

/** A node reports to its shards independently, so one shard may be this much behind another. */
const SHARD_LAG_MS = 2000;
/** A node that comes back may start jobs that it was given earlier, before it learns that they are no longer its own. */
const WAKING_MS = 1000;

const FOLLOWS_FROM_A_FAILURE = new Set(['NEED_FAILED', 'CHILD_FAILED', 'with its parent']);

export class Tally {
  /** Lines heard so far, which rises for as long as anything happens. */
  lines = 0;
  /** @type {Map<string, Job>} */
  #jobs = new Map();
  /** @type {string[]} */
  #wrong = [];
  /**
   * For each app, how many of its enqueues were acknowledged or rejected.
   * @type {Map<string, number>}
   */
  #answered = new Map();
  /** @type {NodeFault[]} */
  #nodeFaults = [];
  /** @type {Set<string>} */
  #killedApps = new Set();
  /** @type {Array<{ event: 'linked' | 'unlinked', node: string, app: string, at: number }>} */
  #links = [];

  /** @param {Entry} entry */
  hear = ({ event, job: number, at, detail, life }) => {
    this.lines++;
    if (event === 'linked' || event === 'unlinked') {
      this.#links.push({ event, node: number, app: life, at });
      return;
    }
    const job = this.#jobs.get(number) ?? { number, runs: [], feedbacks: [] };
    this.#jobs.set(number, job);
    if (event === 'acknowledged' || event === 'rejected') {
      const app = life.split('.')[0];
      this.#answered.set(app, this.answeredFor(app) + 1);
    }
    if (event === 'acknowledged') Object.assign(job, { app: life, awaited: detail === 'awaited' });
    else if (event === 'feedback') job.feedbacks.push(at);
    else if (event === 'failed') job.failure = job.failure === 'JOB_CRASHED' ? job.failure : detail;
    else if (event === 'start') job.runs.push({ life, startedAt: at, steps: [] });
    else if (event === 'step') lastRun(job, (run) => run.life === life).steps.push({ index: Number(detail), at });
    else if (event === 'end') lastRun(job, (run) => run.life === life && !run.endedAt).endedAt = at;
    else this.#wrong.push(`${number}: ${event === 'rejected' ? 'enqueue rejected: ' : ''}${detail}`);
  };

  /** @param {string} app */
  answeredFor(app) {
    return this.#answered.get(app) ?? 0;
  }

  /**
   * Records a fault that may have cost a node its jobs.
   * @param {string} life
   * @param {number} from
   * @param {number} to
   */
  struck(life, from, to) {
    this.#nodeFaults.push({ life, from, to });
  }

  /**
   * Records that an app was killed, which excuses the feedbacks that it never got.
   * @param {string} life
   */
  appKilled(life) {
    this.#killedApps.add(life);
  }

  get settled() {
    for (const job of this.#jobs.values()) if (isLost(job) || this.#lacksFeedback(job)) return false;
    return true;
  }

  /**
   * `slots` is the most jobs that a node can lose at once, where storage bounds that.
   * @param {{ slots: number, shards: number, stepsAreDurable: boolean }} options
   */
  judge({ slots, shards, stepsAreDurable }) {
    const jobs = [...this.#jobs.values()];
    for (const { runs } of jobs) runs.sort((a, b) => a.startedAt - b.startedAt);
    const repeats = jobs.filter(({ runs }) => runs.length > 1);
    const lost = jobs.filter(isLost);
    const failed = jobs.filter(({ failure }) => failure);
    const caught = this.#nodeFaults.map((fault) =>
      inFlightAt({ ...fault, to: this.#endOf(fault) }, jobs, shards > 1 ? SHARD_LAG_MS : 0),
    );
    const figures = {
      acknowledged: jobs.filter(({ app }) => app).length,
      run: jobs.filter(({ app, runs, failure }) => app && !failure && runs.some(({ endedAt }) => endedAt)).length,
      failed: failed.length,
      lost: lost.length,
      repeated: sum(repeats.map(({ runs }) => runs.length - 1)),
      inFlight: sum(caught.map(({ size }) => Math.min(size, slots))),
      feedbacks: sum(jobs.map(({ feedbacks }) => feedbacks.length)),
    };

    /** @param {Run} run */
    const wasCaught = (run) => caught.some((each) => each.has(run));
    /** @param {Job} job */
    const runsCaught = ({ runs }) => runs.filter(wasCaught).length;
    // A job that is running at three crashes fails as their suspected cause. Suspects run alone, so each fault after
    // the second can fail only one.
    const crashFailures = failed.filter(({ failure }) => failure === 'JOB_CRASHED').length;
    /** @param {Job} job */
    const isExplained = ({ failure = '' }) =>
      crashFailures > 0 &&
      crashFailures <= this.#nodeFaults.length - 2 &&
      (failure === 'JOB_CRASHED' || FOLLOWS_FROM_A_FAILURE.has(failure));
    const findings = {
      'were lost': lost,
      'failed with no three faults to explain it': failed.filter((job) => !isExplained(job)),
      'ran again though no fault caught them in flight': repeats.filter((job) => job.runs.length - 1 > runsCaught(job)),
      'sent no feedback': jobs.filter((job) => this.#lacksFeedback(job)),
      'sent their feedback twice': jobs.filter(({ feedbacks }) => feedbacks.length > 1),
      'ran a stored step again': stepsAreDurable ? repeats.filter((job) => redidStep(job, wasCaught)) : [],
    };
    const problems = Object.entries(findings)
      .filter(([, found]) => found.length > 0)
      .map(([what, found]) => `${found.length} jobs ${what}: ${firstFew(found.map(({ number }) => number))}`);
    if (this.#wrong.length > 0) problems.push(`${this.#wrong.length} jobs went wrong: ${firstFew(this.#wrong)}`);
    if (figures.repeated > figures.inFlight)
      problems.push(`${figures.repeated} repeats, and only ${figures.inFlight} jobs were in flight at a fault`);
    return { ...figures, problems };
  }

  /**
   * A node that an app gave up on learns of it only once they are linked again, which a later fault may put off.
   * @param {NodeFault} fault
   */
  #endOf({ life, from, to }) {
    const links = this.#links.filter(({ node, at }) => life.startsWith(`${node}.`) && at >= from);
    const relinks = links
      .filter(({ event, at }) => event === 'unlinked' && at <= to + WAKING_MS)
      .map(
        (lost) => links.find(({ event, app, at }) => event === 'linked' && app === lost.app && at >= lost.at)?.at ?? to,
      );
    return Math.max(to, ...relinks) + WAKING_MS;
  }

  /** @param {Job} job */
  #lacksFeedback({ app = '', awaited, feedbacks, failure }) {
    return awaited && !failure && feedbacks.length === 0 && !this.#killedApps.has(app);
  }
}

/**
 * @param {Job} job
 * @param {(run: Run) => boolean} matches
 */
function lastRun(job, matches) {
  const run = job.runs.findLast(matches);
  if (!run) throw new Error(`a journal has a step or an end of job ${job.number} with no start before it`);
  return run;
}

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
/** @param {string[]} items */
const firstFew = (items) => items.slice(0, 5).join(', ') + (items.length > 5 ? ', …' : '');
/** @param {Job} job */
const isLost = ({ app, runs, failure }) => app !== undefined && !failure && !runs.some(({ endedAt }) => endedAt);

/**
 * The runs that began on that node before the fault was over, and were not known to be done when it began. A node
 * reports in order, so a feedback also vouches for the same app's jobs that ended earlier on that node.
 * @param {NodeFault} fault
 * @param {Job[]} jobs
 * @param {number} lag
 */
function inFlightAt({ life, from, to }, jobs, lag) {
  const doubtful = [];
  /** @type {Map<string | undefined, number>} */
  const vouchedUpTo = new Map();
  for (const job of jobs) {
    for (const run of job.runs) {
      if (run.life !== life || run.startedAt > to) continue;
      if (!(job.feedbacks[0] < from)) doubtful.push({ job, run });
      else if (job.runs.length === 1)
        vouchedUpTo.set(job.app, Math.max(vouchedUpTo.get(job.app) ?? 0, run.endedAt ?? 0));
    }
  }
  /** @param {{ job: Job, run: Run }} doubt */
  const isVouchedFor = ({ job, run }) => (run.endedAt ?? Infinity) + lag < (vouchedUpTo.get(job.app) ?? 0);
  return new Set(doubtful.filter((each) => !isVouchedFor(each)).map(({ run }) => run));
}

/**
 * A step begins only once the one before it is stored, so no later run may go back before it.
 * @param {Job} job
 * @param {(run: Run) => boolean} wasCaught
 */
function redidStep({ runs }, wasCaught) {
  const steps = runs.flatMap((run) => run.steps);
  // A run that a fault caught may have been claimed long before it began.
  return runs
    .filter((run) => !wasCaught(run))
    .some(({ startedAt, steps: [first] }) => steps.some(({ index, at }) => at < startedAt && index > first?.index));
}
